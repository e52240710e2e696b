"""Seeded damage to good bodies, and schemathesis against a running server. The benchmark runs both for longer."""

import io
import json
import random
import subprocess
import sys
import warnings
import zipfile
from collections import Counter

import numpy as np

from sblmri import InvalidInputError, Settings
from sblmri.data.frames import parse_maps
from sblmri_service.config import Config
from sblmri_service.errors import TooLargeError
from sblmri_service.http.array_body import parse_npy
from sblmri_service.http.frame_body import parse_frame_body
from sblmri_service.http.json_body import parse_document
from tests.service.samples import as_json, connect, gaussian_fields, new_session, npy, npz, post

SETTINGS = Settings((2, 3), "cartesian")
FIELDS = {"kspace": np.arange(12).reshape(2, 2, 3) * (1 + 0.5j), "mask": np.array([True, False]), "index": 3}
SPLICES = [
    *b'[ ] { } , : " - . e 0 null true NaN -Infinity 1e999 [] {} "real" "imag" \\ud800 \xff\xfe \0 ( ) O V0 f2'.split(),
    *(b"9" * 25, b"9" * 400, b"\xff" * 4, b" "),
]


def damaged(rng, body):
    data = bytearray(body)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        splice = rng.choice([b"", rng.randbytes(1), rng.choice(SPLICES), data[other : other + rng.randrange(20)]])
        data[at : at + rng.choice([0, 1, len(splice), len(splice), rng.randrange(20)])] = splice
    return bytes(data)


def damaged_inside(rng):
    """A sound archive around a damaged array, which a checksum would otherwise catch first."""
    body, victim = io.BytesIO(), rng.choice(list(FIELDS))
    with zipfile.ZipFile(body, "w") as archive:
        for name, value in FIELDS.items():
            archive.writestr(f"{name}.npy", damaged(rng, npy(value)) if name == victim else npy(value))
    return body.getvalue()


def fuzz_parsers(rounds, seed):
    """How many bodies each parser accepted and refused. Any other end raises."""
    rng, config, counts = random.Random(seed), Config(), Counter()
    text, plain, packed = as_json(FIELDS), npz(FIELDS), npz(FIELDS, np.savez_compressed)

    def frame(body):
        parse_frame_body(body, "", SETTINGS, config)

    def document(body):
        assert json.dumps(parse_document(body, config)) == json.dumps(json.loads(body))

    def json_frame(body):
        frame(body)
        json.loads(body)

    cases = {
        "JSON frame": (json_frame, lambda: damaged(rng, text)),
        "JSON settings": (document, lambda: damaged(rng, text)),
        ".npz": (frame, lambda: damaged(rng, rng.choice([plain, packed]))),
        ".npy in an .npz": (frame, lambda: damaged_inside(rng)),
        ".npy": (
            lambda body: parse_maps(SETTINGS, parse_npy("maps", body, config.max_unpacked_bytes)),
            lambda: damaged(rng, npy(FIELDS["kspace"])),
        ),
    }
    with warnings.catch_warnings(action="ignore"):  # NumPy remarks on headers that look old.
        for name, (parse, make) in cases.items():
            for _ in range(rounds):
                try:
                    parse(make())
                    counts[name, "accepted"] += 1
                except (InvalidInputError, TooLargeError):
                    counts[name, "refused"] += 1
    return counts


def run_schemathesis(server, folder, examples, *options):
    """The finished process. The stream of events is left out, since it never ends."""
    with connect(server) as http:
        session = new_session(http)
        post(http, session, gaussian_fields())
    # Random ids are all unknown, so the routes on one frame are pointed at a real one.
    parameters = f'{{ "path.id" = "{session.rpartition("/")[2]}", "path.t" = 0 }}'
    (folder / "schemathesis.toml").write_text(
        f'[[operations]]\ninclude-path-regex = "/frames/.+"\nparameters = {parameters}\n'
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"]
    command += [f"{server.url}/openapi.json", "--checks", checks, "--max-examples", str(examples), "--seed", "1"]
    command += ["--exclude-path-regex", "/events$", "--suppress-health-check", "all", "--request-timeout", "240"]
    return subprocess.run([*command, "--no-color", *options], cwd=folder, capture_output=True, text=True, check=False)
