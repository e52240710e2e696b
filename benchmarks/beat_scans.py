"""Scans of many uneven heartbeats, with the one clean beat that they should give.

`generated` draws a phantom's scan from a seed: parameters are chosen on these. `from_cine` simulates the beats, the
breathing and the k-space from the real cine: these are the test. The truth is the normal beat at the end of
expiration, as the root sum of squares of the coils' images.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from benchmarks.cases import frame_errors, random_lines, with_noise
from benchmarks.family import fold, surface_coils
from sblmri import Settings
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.phantom import Phantom, motion

END_OF_SYSTOLE = 0.36


@dataclass(frozen=True)
class Protocol:
    """`share` of the lines, or as many spokes, make a frame. `breath` is the largest shift in pixels.

    `segmented` is a breath-hold with every second line and a full centre, binned into `phases`. `rigid_systole` is how
    far systole keeps its length when a beat is longer or shorter, `lag` the seconds by which part of the body follows
    the breath, `through` the change of brightness as tissue leaves the slice, and `grain` the detail that is each
    phase's own. `view` is the share of the body's height that the field of view spans.
    """

    side: int = 128
    sampling: Literal["random", "interleaved", "radial", "segmented"] = "random"
    share: float = 1 / 8
    coils: int = 8
    snr_db: float = 26
    frame_seconds: float = 0.04
    beats: int = 12
    ectopic: bool = True
    ecg: bool = True
    phases: int = 20
    breath: float = 5
    rigid_systole: float = 0
    lag: float = 0
    through: float = 0
    grain: float = 0
    view: float = 1

    def __str__(self) -> str:
        rate = "" if self.sampling == "segmented" else f" 1/{1 / self.share:.0f}, {self.beats} beats"
        ecg = "" if self.ecg else ", no ECG"
        return f"{self.side}², {self.sampling}{rate}, {self.coils} coils, {self.snr_db:.0f} dB{ecg}"


CINE_CASES = {
    "segmented": Protocol(sampling="segmented", breath=0),
    "real-time": Protocol(),
    "no-ecg": Protocol(ecg=False),
    "radial": Protocol(sampling="radial"),
}


class BeatScan:
    """A heart that runs through `cine` (phase, y, x) in each beat. An ectopic beat is cut short, and the next rests."""

    def __init__(self, cine: np.ndarray, protocol: Protocol, rng: np.random.Generator) -> None:
        self.cine, self.protocol, self._rng = cine / cine.max(), protocol, rng
        self._y, self._x = np.indices(cine.shape[1:]) / protocol.side - 0.5
        phase = np.exp(1j * (2.5 * self._x + 5 * self._y**2))
        self._maps = (surface_coils(cine.shape[1:], protocol.coils, rng) * phase).astype(np.complex64)
        self._breath_seconds, self.usual_rr = rng.uniform(3.3, 4.3), rng.uniform(0.75, 0.95)
        self._lengths = self.usual_rr * rng.uniform(0.92, 1.08, protocol.beats)
        self.abnormal: tuple[int, ...] = ()
        if protocol.ectopic:
            self.abnormal = (first := int(rng.integers(protocol.beats // 4, protocol.beats // 2 + 1))), first + 1
            self._lengths[first : first + 2] = self.usual_rr * np.array([0.55, 1.4])
        self.r_waves = np.append(0, np.cumsum(self._lengths))
        truth = self.truth()
        self.settings = Settings(truth.shape[1:], "noncartesian" if protocol.sampling == "radial" else "cartesian")
        self.noise_std = float(np.sqrt(np.mean(truth**2)) * 10 ** (-protocol.snr_db / 20))
        self.frames = list(self._segmented() if protocol.sampling == "segmented" else self._real_time())

    def truth(self, start: float = 0, phases: int | None = None) -> np.ndarray:
        """`start` is the share of the beat at which the first phase lies."""
        phases = phases or self.protocol.phases
        images = np.stack([self._heart(start + p / phases) for p in range(phases)])
        if self.protocol.view == 1:
            return images * np.linalg.norm(self._maps, axis=0)
        return np.linalg.norm(fold(images[:, None] * self._maps, self.protocol.view), axis=1)

    def score(self, images: np.ndarray) -> tuple[float, float]:
        """The mean NMSE in dB, and the share of the beat at which it starts. Without an ECG, the best start counts."""
        count = len(images)
        starts = [0.0] if self.protocol.ecg else np.arange(-2 * count, 2 * count) / (4 * count)
        error, start = min((frame_errors(abs(images), self.truth(start, count)).mean(), start) for start in starts)
        return float(10 * np.log10(error)), float(start)

    def depth(self, seconds: np.ndarray | float) -> np.ndarray:
        return self.protocol.breath * np.cos(np.pi * np.asarray(seconds) / self._breath_seconds) ** 4

    def _heart(self, share: float) -> np.ndarray:
        first, part = divmod(share * len(self.cine), 1)
        before, after = self.cine.take([int(first), int(first) + 1], axis=0, mode="wrap")
        return (1 - part) * before + part * after

    def _beat_at(self, seconds: float) -> tuple[int, float]:
        beat = int(np.searchsorted(self.r_waves, seconds, "right")) - 1
        return beat, seconds - self.r_waves[beat]

    def _coil_images(self, seconds: float) -> np.ndarray:
        protocol, (beat, since) = self.protocol, self._beat_at(seconds)
        length = self.usual_rr if beat in self.abnormal else self._lengths[beat]
        systole = END_OF_SYSTOLE * (length + protocol.rigid_systole * (self.usual_rr - length))
        image = self._heart(np.interp(since, [0, systole, length], [0, END_OF_SYSTOLE, 1]))
        if protocol.breath:
            down, across = self.depth([seconds, seconds - protocol.lag])
            moves = np.stack([down * np.exp(-((self._x / 0.39) ** 2)), np.full_like(self._x, 0.35 * across)])
            image = ndimage.map_coordinates(image, np.indices(image.shape) + moves, mode="nearest")
            change = protocol.through * down / protocol.breath
            image = image * np.exp(change * (np.sin(9 * self._y + 5 * self._x) + 3j * (1 + self._y)))
        return fold((self._maps * image).astype(np.complex64), protocol.view)

    def _real_time(self) -> Iterator[KspaceMeasurements]:
        """Each half of a frame is acquired at its own time."""
        protocol, shape = self.protocol, self.settings.shape
        for number in range(int(self.r_waves[-1] // protocol.frame_seconds)):
            middle = (number + 0.5) * protocol.frame_seconds
            halves = [self._coil_images(middle + side * protocol.frame_seconds / 4) for side in (-1, 1)]
            stamp = {"time_seconds": middle, "trigger_seconds": self._beat_at(middle)[1] if protocol.ecg else None}
            if protocol.sampling == "radial":
                spokes = round(protocol.share * protocol.side)
                path = nufft.golden_angle_radial(shape, spokes, number * spokes)
                kspace = np.concatenate(list(map(nufft.forward, halves, np.array_split(path, 2))), axis=1)
                yield NoncartesianMeasurements(self._noisy(kspace), path, **stamp)
                continue
            step = round(1 / protocol.share)
            lines = np.arange(number % step, shape[0], step)
            if protocol.sampling == "random":
                lines = np.flatnonzero(random_lines(self._rng, shape[0], protocol.share))
            parts = [to_kspace(images)[:, rows] for images, rows in zip(halves, np.array_split(lines, 2), strict=True)]
            yield CartesianMeasurements(self._noisy(np.concatenate(parts, axis=1)), lines, **stamp)

    def _segmented(self) -> Iterator[KspaceMeasurements]:
        """Each normal beat repeats eight lines every half frame. A phase is the mean of the repeats nearest to it."""
        protocol, rows = self.protocol, np.arange(self.settings.shape[0])
        lines = rows[(rows % 2 == 0) | (abs(rows - len(rows) / 2 + 0.5) < 3 * len(rows) / 32)]
        normal, pace = [n for n in range(protocol.beats) if n not in self.abnormal], protocol.frame_seconds / 2
        kspace = np.zeros((protocol.phases, protocol.coils, len(lines), protocol.side), np.complex64)
        for beat, segment in zip(normal, np.array_split(np.arange(len(lines)), len(normal)), strict=True):
            since = np.arange(pace / 2, self._lengths[beat] - pace / 2, pace)
            nearest = np.rint(since / self._lengths[beat] * protocol.phases).astype(int) % protocol.phases
            for seconds, phase in zip(self.r_waves[beat] + since, nearest, strict=True):
                measured = self._noisy(to_kspace(self._coil_images(seconds))[:, lines[segment]])
                kspace[phase][:, segment] += measured / np.count_nonzero(nearest == phase)
        for phase, samples in enumerate(kspace):
            yield CartesianMeasurements(samples, lines, trigger_seconds=phase / protocol.phases * self.usual_rr)

    def _noisy(self, kspace: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(with_noise(self._rng, kspace, self.noise_std), np.complex64)


def from_cine(cine: np.ndarray, protocol: Protocol, seed: int = 1) -> BeatScan:
    rows, columns = (slice((n - protocol.side) // 2, (n + protocol.side) // 2) for n in cine.shape[1:])
    return BeatScan(abs(to_image(to_kspace(cine)[:, rows, columns])), protocol, np.random.default_rng(seed))


def of_phantom(protocol: Protocol, seed: int = 0) -> BeatScan:
    rng = np.random.default_rng([seed, 1])
    phantom = Phantom((protocol.side,) * 2, rng.uniform(250, 340), complex(*rng.uniform(-15, 15, 2)), breath_mm=0)
    # The phantom's own heart rate follows its breath, so look up the times of evenly spaced phases.
    seconds = np.linspace(0, 1.2 * motion.BEAT_SECONDS, 200)
    shares = seconds / motion.BEAT_SECONDS - 0.04 * np.sin(2 * np.pi * seconds / motion.BREATH_SECONDS)
    cine = np.stack([phantom.image(at) for at in np.interp(np.arange(120) / 120, shares, seconds)]).clip(0)
    cine **= rng.uniform(0.8, 1.4)
    grain = ndimage.gaussian_filter(rng.standard_normal(cine.shape), (3, 0.6, 0.6), mode="wrap")
    return BeatScan(abs(cine + protocol.grain * np.sqrt(cine * cine.mean()) * grain / grain.std()), protocol, rng)


def draw_protocol(seed: int) -> Protocol:
    rng = np.random.default_rng([seed, 0])
    sampling = ("random", "interleaved", "radial", "segmented")[seed % 4]
    protocol = Protocol(
        side=int(rng.integers(64, 112)),
        sampling=sampling,
        share=1 / int(rng.integers(3, 7) if sampling == "interleaved" else rng.integers(5, 9)),
        coils=int(rng.choice([4, 8, 8, 12])),
        snr_db=float(rng.uniform(18, 34)),
        frame_seconds=float(rng.uniform(0.03, 0.055)),
        beats=int(rng.integers(8, 14)),
        ecg=bool(seed // 4 % 2 == 0 or sampling == "segmented"),
        phases=int(rng.integers(16, 27)),
        breath=float(rng.uniform(2, 5)),
        rigid_systole=float(rng.uniform(0, 1)),
        lag=float(rng.uniform(0, 0.3)),
        through=float(rng.uniform(0, 0.08)),
        grain=float(10 ** rng.uniform(-2, -1.3)),
    )
    return replace(protocol, breath=0, frame_seconds=0.04, rigid_systole=0) if sampling == "segmented" else protocol


def generated(seed: int) -> BeatScan:
    return of_phantom(draw_protocol(seed), seed)
