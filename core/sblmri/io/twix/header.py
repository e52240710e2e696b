"""What the reconstruction needs of a twix header, and apart from that whose scan it is. No error quotes its text."""

import itertools
import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.identity import Identity
from sblmri.raw.epi import ramp_positions
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol, Space, check_single_band

TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "propeller"}
SEXES = {"1": "F", "2": "M", "3": "O"}
THREE_DIMENSIONAL = 4
RETROGATING = 8
NO_HEARTBEAT = (1, 16)
"""The physiological signals none and respiration."""
SEPARATE_REFERENCE = (4, 8, 256)
SINUSOIDAL_RAMPS = 4
_VB_GAINS = re.compile(r'"axRawDataCorrectionFactor">.{0,2000}?{ ({  {[^\n]*)', re.DOTALL)
_GAINS = re.compile(r'"dRawDataCorrectionFactorIm">[^"]{0,2000}?({\s*{\s*"[^\n]*)')
"""From VD on, a line lists each coil element as { { name } { FFT scale } { real } { imaginary } }, in channel order."""
_GAIN = re.compile(r"{([-+.\deE ]*)} +{([-+.\deE ]*)} +}")
_SLICE = "sSliceArray.asSlice[0]."


class TwixParameters:
    """The protocol (ASCCONV) by its dotted names, and the derived values (XProtocol) by their plain ones."""

    def __init__(self, texts: dict[str, str]) -> None:
        lines = (line.partition("=") for line in texts.get("MeasYaps", "").splitlines())
        self._protocol = {name.strip(): value.partition("#")[0].strip() for name, _, value in lines}
        self._derived, self._texts = texts.get("Meas", ""), list(texts.values())

    @property
    def is_pulseq(self) -> bool:
        return bool(re.search("pulseq|external", self._protocol.get("tSequenceFileName", ""), re.IGNORECASE))

    @property
    def is_spectroscopy(self) -> bool:
        name = self._protocol.get("tSequenceFileName", "")
        return bool(re.search(r'[\\/_"](svs|csi|fid)(_|"|$)', name, re.IGNORECASE)) and not self.is_pulseq

    def dwell_seconds(self, echo: int) -> float:
        """Zero for a Pulseq scan, whose sequence alone knows it."""
        name = "sRXSPEC.alDwellTime[{}]"
        own = self.number(name.format(echo)) if echo < self.number("lContrasts", 1) else 0
        return 0 if self.is_pulseq else 1e-9 * (own or self.number(name.format(0)))

    def gains(self, coils: int) -> np.ndarray | None:
        """Each channel's complex factor for the readouts that are flagged for raw data correction."""
        for pattern, text in itertools.product((_VB_GAINS, _GAINS), self._texts):
            for listed in pattern.findall(text):
                pairs = [[float(part.strip() or 0) for part in pair] for pair in _GAIN.findall(listed)]
                gains = np.trim_zeros(np.array([complex(*pair) for pair in pairs], np.complex64), "b")
                if len(gains) == coils and gains.all():
                    return gains
        return None

    def identity(self) -> Identity:
        """A raw file has no study UID: the scanner's database holds that."""
        return Identity.checked(
            PatientName=self._text("tPatientName", "PatientName", "tPatientsName"),
            PatientID=self._text("PatientID"),
            PatientBirthDate=self._text("PatientBirthDay"),
            PatientSex=SEXES.get(self._text("PatientSex", "lPatientSex")),
            PatientPosition=self._text("tPatientPosition", "PatientPosition"),
            StudyDescription=self._text("tStudyDescription"),
            FrameOfReferenceUID=self._text("FrameOfReference", "tFrameOfReference"),
            ProtocolName=self._text("tProtocolName") or self._protocol.get("tProtocolName", "").strip('"'),
        )

    def _text(self, *names: str) -> str:
        """The first of these XProtocol values that is set. XA writes UTF-8, and earlier systems Latin-1."""
        for name, text in itertools.product(names, self._texts):
            if found := re.search(rf'<Param(?:String|Long)\."{name}">\s*{{\s*(?:"([^"\n]+)"|(\d+))\s*}}', text):
                with suppress(UnicodeError):
                    return (found[1] or found[2]).encode("latin-1").decode()
                return found[1]
        return ""

    def number(self, name: str, default: float = 0) -> float:
        """The header leaves out what is zero."""
        return _number(self._protocol.get(name, "")) or default

    def derived(self, name: str) -> float:
        pattern = rf'<Param(?:Long|Double)\."{name}">\s*{{(?:\s*<\w+>\s*[^\s}}]+){{0,8}}\s*([-+.\deE]+)'
        return _number(found[1]) if (found := re.search(pattern, self._derived)) else 0


def scan_protocol(parameters: TwixParameters, lines: np.ndarray) -> ScanProtocol:
    """`lines` are the headers of the image lines, which know the centre of k-space better than the protocol does."""
    number, derived = parameters.number, parameters.derived
    check_single_band(number("sSliceAcceleration.lMultiBandFactor"))
    base, rows = round(number("sKSpace.lBaseResolution")), round(number("sKSpace.lPhaseEncodingLines"))
    height_mm, width_mm, thickness = (number(_SLICE + name) for name in ("dPhaseFOV", "dReadoutFOV", "dThickness"))
    if not (base and rows and min(height_mm, width_mm) > 1e-3):
        raise InvalidInputError("header", "a protocol with the matrix and the field of view", "none")
    trajectory = TRAJECTORIES.get(round(number("sKSpace.ucTrajectory", 1)), "other")
    taller = 1 + (derived("phaseOversampling") or number("sKSpace.dPhaseOversamplingForDialog"))
    wider, zoom = derived("flReadoutOSFactor") or 2, 2 if number("sKSpace.uc2DInterpolation") == 1 else 1
    encoded = Space((rows, round(base * wider) or 1), (height_mm * taller, width_mm * wider), thickness or None)
    matrix = zoom * max(1, round(base * height_mm / width_mm)), zoom * base
    recon = Space(matrix, (height_mm, width_mm), thickness or None)
    if number("sKSpace.ucDimension") == THREE_DIMENSIONAL:
        thicker, depth = 1 + number("sKSpace.dSliceOversamplingForDialog"), round(number("sKSpace.lPartitions")) or 1
        encoded = replace(encoded, depth=depth, thickness_mm=thickness * thicker or None)
        recon = replace(recon, depth=round(number("sKSpace.lImagesPerSlab")) or depth)
    ramps = _ramps(parameters, int(lines["SamplesInScan"][0]))
    encoding = EncodingSpace(
        encoded,
        recon,
        "epi" if trajectory == "cartesian" and (ramps or number("sFastImaging.lEPIFactor") > 1) else trajectory,
        _limit(lines["Counter"]["Lin"], lines["CenterLin"][0], rows),
        _limit(lines["Counter"]["Par"], lines["CenterPar"][0], encoded.depth),
        separate_calibration=number("sPat.ucRefScanMode") in SEPARATE_REFERENCE
        and max(number("sPat.lAccelFactPE"), number("sPat.lAccelFact3D")) > 1,
        ramps=ramps,
    )
    echoes = tuple(number(f"alTE[{echo}]") / 1000 for echo in range(min(round(number("lContrasts", 1)), 128)))
    # Every protocol holds a count of gated images, whether or not the scan is gated.
    gated = number("sPhysioImaging.lMethod1") == RETROGATING and number("sPhysioImaging.lSignal1") not in NO_HEARTBEAT
    phases = round(number("sPhysioImaging.lRetroGatedImages")) if gated else 0
    return ScanProtocol((encoding,), True, echoes, number("alTR[0]") / 1000, gated_phases=phases)


def _limit(counters: np.ndarray, centre: int, count: int) -> Limit:
    """Echo trains may overshoot the matrix. A counter far beyond it is refused when it is placed."""
    last = int(counters.max())
    return Limit(
        0, min(last, count + count // 4) if count > 1 else last, int(centre) or (count if count > 1 else last + 1) // 2
    )


def _ramps(parameters: TwixParameters, samples: int) -> tuple[float, ...] | None:
    if (mode := parameters.derived("alRegridMode")) < 2:
        return None
    names = ("Rampup", "Flattop", "Rampdown", "DelaySamples")
    up, flat, down, delay = (parameters.derived(f"alRegrid{name}Time") for name in names)
    duration = parameters.derived("aflRegridADCDuration")
    return ramp_positions(up, flat, down, delay, duration, samples, mode == SINUSOIDAL_RAMPS)


def _number(text: str) -> float:
    try:
        value = int(text, 16) if text.startswith("0x") else float(text)
    except ValueError:
        return 0
    return value if 0 <= value < 1e9 and math.isfinite(value) else 0
