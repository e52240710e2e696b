"""Raw data that needs a converter first."""

import re
import struct
from pathlib import Path

from sblmri.data.file_errors import FileError

_ADVICE = {
    "Philips": "philips_to_ismrmrd (github.com/ismrmrd/philips_to_ismrmrd)",
    "GE": "ge_to_ismrmrd (github.com/ismrmrd/ge_to_ismrmrd)",
}
_PHILIPS_COMPANIONS = {".raw": (".lab", ".sin"), ".data": (".list",), ".list": (".data",)}


def refuse_other_vendor(path: Path) -> None:
    """Raise for a Philips, GE or Varian file or folder, with the converter to use. Anything else passes."""
    vendor = _vendor(path)
    if vendor == "Varian":
        advice = "load it with nmrglue (nmrglue.varian.read) and save the k-space as .npz"
    elif vendor:
        advice = f"convert it to MRD with {_ADVICE[vendor]}"
    else:
        return
    raise FileError(f"{path.name}: {vendor} raw data is not read directly; {advice}")


def _vendor(path: Path) -> str | None:
    if path.is_dir():
        if (path / "procpar").is_file():
            return "Varian"
        return next(filter(None, (_by_name(file) for file in path.iterdir() if file.is_file())), None)
    if path.name in ("fid", "procpar") and (path.parent / "procpar").is_file():
        return "Varian"
    with path.open("rb") as file:
        start = file.read(4096)
    if b"GE_MED_NMR" in start or b"INVALIDNMR" in start:
        return "GE"
    if path.name == "fid" and len(start) >= 24:
        _, traces, points, point_bytes, trace_bytes, _ = struct.unpack_from(">6i", start)
        if traces > 0 and point_bytes in (2, 4) and trace_bytes == points * point_bytes:
            return "Varian"
    return _by_name(path)


def _by_name(path: Path) -> str | None:
    suffix = path.suffix.lower()
    beside = (path.with_suffix(case) for end in _PHILIPS_COMPANIONS.get(suffix, ()) for case in (end, end.upper()))
    if suffix in (".lab", ".sin", ".cpx") or any(file.is_file() for file in beside):
        return "Philips"
    return "GE" if re.fullmatch(r"P\d+.*\.7|ScanArchive.*\.h5", path.name) else None
