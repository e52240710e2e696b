"""Files into scans, through uploads as the page sends them, and in one request."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sblmri import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.operators.fourier import to_kspace
from sblmri_service.feeding import uploads
from sblmri_service.feeding.main_path import main_path
from sblmri_service.feeding.uploads import Upload, UploadedFile
from tests.support.server import wait_until
from tests.viewer.sessions import unpack
from tests.viewer.uploading import IMAGES, UPLOADS, announce, cfl_pair, finished, saved, start_import, upload


def series_of(http, scan):
    return np.load(io.BytesIO(http.get(f"/v1/internal/sessions/{scan['id']}/series.npy").content))


def relative_error(found, expected):
    return np.linalg.norm(abs(found) - expected) / np.linalg.norm(expected)


def wait_for_no_files(server):
    wait_until(lambda: not any((server.data_dir / "uploads").glob("*")))


def test_a_cfl_pair_in_a_folder_is_reconstructed_and_then_removed(http, server):
    path = upload(http, cfl_pair("scan é/k space", to_kspace(IMAGES)) | {"scan é/README": b"", "scan é/a.png": b"?"})
    [found] = http.post(f"{path}/reading", json={}).json()["series"]
    scan = finished(http, start_import(http, path))

    assert found["measured"]
    assert (scan["origin"]["status"], scan["frames"], scan["incomplete"]) == ("done", 3, None)
    assert (scan["name"], scan["origin"]["understood"]) == ("k space.cfl", found["understood"])
    assert relative_error(series_of(http, scan), IMAGES) < 0.01
    wait_for_no_files(server)


def test_of_two_files_the_user_chooses_one_and_only_one_that_was_sent(http, server, tmp_path):
    path = upload(http, cfl_pair("a", to_kspace(IMAGES)) | cfl_pair("b", to_kspace(IMAGES[:2])))
    question = http.post(f"{path}/reading", json={}).json()["question"]
    assert (question["option"], [choice["value"] for choice in question["choices"]]) == ("file", ["a.cfl", "b.cfl"])

    np.save(tmp_path / "outside.npy", IMAGES)
    for option in ("file", "trajectory", "maps"):
        answers = {"file": "a.cfl", option: str(tmp_path / "outside.npy")}
        assert "a file that was sent" in http.post(f"{path}/reading", json=answers).json()["problem"]
    assert finished(http, start_import(http, path, file="b.cfl"))["frames"] == 2


def test_a_variable_of_the_dropped_file_is_offered_as_its_trajectory(http):
    spokes = np.linspace(-12, 11.5, 48) * np.exp(1j * np.linspace(0, 3, 20))[:, None]
    path = upload(http, {"a.npz": saved(np.savez, raw=np.exp(-(abs(spokes) ** 2)) + 0j, k=spokes, k2=spokes)})
    question = http.post(f"{path}/reading", json={"variable": "raw"}).json()["question"]
    assert question["choices"][0]["value"] == "a.npz:k"
    answers = {"variable": "raw", "trajectory": "a.npz:k", "axes": "spoke,sample"}
    [found] = http.post(f"{path}/reading", json=answers).json()["series"]
    assert found["shape"] == [24, 24]
    assert "a file that was sent" in http.post(f"{path}/reading", json={"maps": "a.npz:../k"}).json()["problem"]
    http.delete(path)


def test_images_are_undersampled_as_chosen(http):
    path = upload(http, {"images.npz": saved(np.savez, images=IMAGES)})
    refused = start_import(http, path, coils=1000)
    assert (refused.status_code, refused.json()["field"]) == (422, "coils")

    scan = finished(http, start_import(http, path, method="sbl", fraction=0.5))
    assert (scan["origin"]["solver"], scan["origin"]["undersampling"]["fraction"]) == ({"method": "sbl"}, 0.5)
    session = scan["id"]
    assert http.get(f"/v1/sessions/{session}").json()["method"] == "sbl"
    assert unpack(http.get(f"/v1/internal/sessions/{session}/frames/2?layer=mask"))["pictures"]["mask"].mean() == 0.5
    assert http.get(f"/v1/sessions/{session}/frames/2").json()["nmse"] is not None


def reconstructed(http, files, **choices):
    """The scan that these files become, and its slices."""
    scan = finished(http, start_import(http, upload(http, files, 2**20), **choices))
    assert (scan["origin"]["status"], scan["origin"]["error"], scan["incomplete"]) == ("done", None, None)
    return scan, http.get(f"/v1/internal/scans/{scan['id']}").json()["slices"]


def scan_file(http, scan, suffix):
    return http.get(f"/v1/scans/{scan['id']}/export?format={suffix}").raise_for_status().content


def test_oblique_slices_become_one_scan_and_download_in_their_place(http, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.from_euler("xz", [20, 30], degrees=True).as_matrix() * [1.5, 2, 6], [10, -20, 30]]
    given = nibabel.Nifti1Image(IMAGES.T[..., None], affine)
    scan, slices = reconstructed(http, {"a.nii": given.to_bytes()}, fraction=1)
    (tmp_path / "out.nii.gz").write_bytes(scan_file(http, scan, ".nii.gz"))

    assert [len(members) for members in slices] == [1, 1, 1]
    assert slices[1][0]["id"] == scan["id"]
    found, expected = (nibabel.as_closest_canonical(each) for each in (nibabel.load(tmp_path / "out.nii.gz"), given))
    np.testing.assert_allclose(found.affine, expected.affine, atol=1e-3)
    assert relative_error(found.get_fdata().squeeze(), expected.get_fdata().squeeze()) < 0.05


def test_a_volume_shows_its_planes_as_slices_and_downloads_whole(http):
    volume = IMAGES[:, :8, :6].repeat(2, axis=0)[None]
    kspace = to_kspace(volume, (-3, -2, -1))[:, None]
    scan, slices = reconstructed(http, {"volume.npz": saved(np.savez, kspace=kspace, mask=np.ones((1, 6, 8), bool))})

    assert [members[0]["shown"]["shape"] for members in slices] == [[6, 8]] * 6
    assert relative_error(np.load(io.BytesIO(scan_file(http, scan, ".npy"))), volume) < 0.02

    http.delete(f"/v1/sessions/{slices[1][0]['id']}").raise_for_status()
    remaining = np.delete(volume, 1, axis=-1).transpose(0, 3, 1, 2)
    assert relative_error(np.load(io.BytesIO(scan_file(http, scan, ".npy"))), remaining) < 0.02
    assert http.get(f"/v1/scans/{scan['id']}").json()["incomplete"] == "incomplete, 5 of 6 frames"


@pytest.mark.parametrize(
    ("names", "read"),
    [
        (["gre.dat", "gre.seq", "LICENSE"], "gre.dat"),
        (["5/acqp", "5/method", "5/fid", "5/pdata/1/dicom/1.dcm", "5/pdata/1/dicom/2.dcm"], "5/acqp"),
        (["study/subject", "study/10/acqp", "study/10/fid", "study/9/acqp"], ("study/9/acqp", "study/10/acqp")),
        (["k.npy", "maps.npy"], "k.npy"),
        (["cine/1.dcm", "cine/2.dcm", "cine/preview.gif"], "cine"),
    ],
)
def test_of_files_dropped_together_the_data_are_read_or_all_are_offered(tmp_path, names, read):
    dropped = Upload(tmp_path, [UploadedFile(name=name, size=132) for name in names])
    dropped.create()
    dropped.write(0, (bytes(128) + b"DICM") * len(names))
    try:
        found = main_path(dropped, ["maps.npy"]).relative_to(tmp_path).as_posix()
    except AmbiguousFileError as question:
        found = question.choices
    assert found == read


def test_a_measured_twix_file_becomes_a_scan_in_its_place(http, public_data):
    pytest.importorskip("twixtools")
    _, [[session]] = reconstructed(http, {"gre.dat": (public_data / "siemens-twix" / "gre.dat").read_bytes()})
    assert (session["finished"], session["failed"], len(session["shown"]["edges"])) == (1, 0, 4)


def test_a_damaged_file_gets_one_line_and_no_session(http, server):
    before = http.get("/v1/sessions").json()["total"]
    path = upload(http, {"cut.npz": saved(np.savez, kspace=to_kspace(IMAGES))[:3000]})
    problem = http.post(f"{path}/reading", json={}).json()["problem"]

    assert problem.startswith("cut.npz")
    assert str(server.data_dir) not in problem
    assert start_import(http, path).status_code == 422
    assert http.get("/v1/sessions").json()["total"] == before
    http.delete(path).raise_for_status()
    wait_for_no_files(server)


@pytest.mark.parametrize(
    "names", [["../out"], ["/tmp/out"], ["a/../../out"], ["a\0b"], ["é" * 200], ["a", "a"], ["a", "a/b"], ["a/"]]
)
def test_a_name_that_would_leave_the_folder_or_clash_is_refused(http, names):
    assert announce(http, [(name, 1) for name in names]).status_code == 422


@pytest.mark.parametrize("name", ["..\\out", "C:out", "a/.. /out"])
def test_on_windows_more_names_would_leave_the_folder(monkeypatch, name):
    uploads._check_names([name])
    monkeypatch.setattr(uploads, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(InvalidInputError, match="a file's name"):
        uploads._check_names([name])


def test_an_upload_holds_just_what_it_announced(http):
    assert announce(http, [("huge.h5", 2**45)]).status_code == 413
    path = f"{UPLOADS}/{announce(http, [('a.npy', 10)]).json()['id']}"

    def put(offset, size):
        return http.put(path, params={"offset": offset}, content=bytes(size)).status_code

    assert [put(5, 5), put(0, 11), put(0, 2**22 + 1), put(0, 5), put(0, 5)] == [409, 422, 413, 204, 204]
    assert http.post(f"{path}/reading", json={}).status_code == 409
    http.delete(path).raise_for_status()
    assert put(5, 5) == 404


def test_a_form_brings_its_files_and_options_in_one_request(http, server):
    files = [("file", item) for item in cfl_pair("k é", to_kspace(IMAGES)).items()]
    files.append(("maps", ("flat.npy", saved(np.save, np.ones((1, 24, 32), complex)))))
    options = {"name": "Form", "fov_mm": "48 x 96", "effort": "1", "thickness_mm": "0,6", "refine": "true"}
    scan = finished(http, http.post("/v1/scans", files=files, data=options))
    [session] = scan["sessions"]

    assert (scan["name"], scan["origin"]["file"], scan["origin"]["reading"]["maps"]) == ("Form", "k é.cfl", "flat.npy")
    assert (session["effort"], session["geometry"]["slice_thickness_mm"]) == (1, 0.6)
    assert session["refinement"]["frames"] == 3
    assert relative_error(series_of(http, scan), IMAGES) < 0.01
    wait_for_no_files(server)


def test_one_file_comes_as_the_body_and_what_it_leaves_open_is_named(http, server):
    body = saved(np.savez, first=to_kspace(IMAGES[:2]), second=to_kspace(IMAGES))
    refusal = http.post("/v1/scans?file=two.npz", content=body)
    assert (refusal.status_code, refusal.json()["field"]) == (422, "variable")
    assert sorted(refusal.json()["choices"]) == ["first", "second"]
    assert "?file=NAME" in http.post("/v1/scans", content=body).json()["detail"]
    assert finished(http, http.post("/v1/scans?file=two.npz&variable=first", content=body))["frames"] == 2
    wait_for_no_files(server)


@pytest.mark.parametrize(
    ("damage", "status", "said"),
    [
        (lambda body: body[:-40], 400, "last boundary"),
        (lambda body: body.replace(b"k.npy", b"../k.npy"), 422, "a file's name"),
        (lambda body: body.replace(b'"effort"', b'"efort"'), 422, "efort"),
        (lambda body: body.replace(b'"effort"', b'"coils"'), 422, "a file of images"),
        (lambda body: body.replace(b'"effort"\r\n\r\n1', b'"frame_ms"\r\n\r\n1,000'), 422, "decimal point"),
        (lambda body: body.replace(b'"effort"\r\n\r\n1', b'"fov_mm"\r\n\r\n240,5'), 422, "height x width"),
    ],
)
def test_a_bad_form_makes_no_scan_and_leaves_no_file(http, server, damage, status, said):
    before = http.get("/v1/scans").json()["total"]
    files = {"file": ("k.npy", saved(np.save, to_kspace(IMAGES)))}
    form = http.build_request("POST", "/v1/scans", files=files, data={"effort": "1"})
    refusal = http.post(
        "/v1/scans", content=damage(form.read()), headers={"Content-Type": form.headers["content-type"]}
    )
    assert (refusal.status_code, said in refusal.json()["detail"]) == (status, True), refusal.text
    assert http.get("/v1/scans").json()["total"] == before
    wait_for_no_files(server)
