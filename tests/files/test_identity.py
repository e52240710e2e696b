"""Whose scan a file holds."""

import pytest

from sblmri.data.identity import Identity
from sblmri.io.mrd.header import parse_identity
from tests.support import vendors
from tests.support.files import PATIENT, coil_kspace, read_one, save_dicom, scene


def test_dicom_names_its_patient_and_study_but_a_series_never_prints_them(tmp_path):
    stated = {"StudyInstanceUID": "1.2.840.5", "FrameOfReferenceUID": "1.2.6", "ProtocolName": "cine"}
    series = read_one(save_dicom(tmp_path / "a.dcm", 100 * scene()[0], **stated))
    assert dict(series.identity.attributes) == {"PatientName": PATIENT, **stated}
    assert PATIENT not in repr(series)


def test_twix_names_its_patient_and_frame_of_reference(tmp_path):
    text = '<ParamString."PatientID">  { }\n<ParamLong."PatientSex">  { 1  }\n<ParamString."PatientID">\n{\n"Zoë 7"\n}'
    text += '<ParamString."FrameOfReference">  { "1.3.12.2"  }'
    lines = vendors.lines(coil_kspace(scene(1, (24, 40)), 2)[0][0])
    scan = vendors.measurement(vendors.protocol((24, 20), tProtocolName='"cine"'), lines, Dicom=text)
    found = dict(read_one(vendors.write_twix(tmp_path / "a.dat", scan)).identity.attributes)
    assert found.pop("PatientName")
    assert found == {"PatientID": "Zoë 7", "PatientSex": "F", "FrameOfReferenceUID": "1.3.12.2", "ProtocolName": "cine"}


def test_mrd_dates_and_times_become_dicoms():
    text = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
    <subjectInformation><patientName>A^b</patientName><patientBirthdate>1970-02-03</patientBirthdate></subjectInformation>
    <studyInformation><studyTime>22:34:35Z</studyTime></studyInformation></ismrmrdHeader>"""
    found = dict(parse_identity(text).attributes)
    assert found == {"PatientName": "A^b", "PatientBirthDate": "19700203", "StudyTime": "223435"}


@pytest.mark.parametrize(
    "stated",
    [{"PatientID": "x" * 65}, {"PatientName": "a\\b"}, {"StudyDate": "20120000"}, {"StudyInstanceUID": "1.02"}],
)
def test_what_dicom_cannot_hold_counts_as_unknown(stated):
    assert not Identity.checked(**stated)
