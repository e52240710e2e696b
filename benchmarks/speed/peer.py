"""BART on a stream, at the fewest iterations that keep it within 0.2 dB of its best.

BART gets the true maps, and the coils compressed to as many as sblmri keeps. Neither is counted in its time. On lines
it solves the change from its previous image. On spokes it solves each frame alone, and gets the gain that fits best.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import SPOKES, Case, magnitude_score_db
from benchmarks.speed.streams import Stream
from benchmarks.tuning import CLOSE_ENOUGH_DB, timed
from sblmri.calibration.preprocessing import compress, compression_matrix
from sblmri.operators import nufft

LINE_FRAMES, SPOKE_FRAMES = 4, 2
LINE_WEIGHT, SPOKE_WEIGHT = 0.004, 0.0005
"""BART's best on heart-8 and heart-8-radial."""
LADDER = (5, 10, 15, 20, 30, 50, 70, 100)


def compressed_case(source: Stream) -> Case:
    matrix, is_on_grid = compression_matrix(source.maps), source.operator == "cartesian"
    frames = source.frames[: LINE_FRAMES if is_on_grid else SPOKE_FRAMES]
    maps, truth = compress(matrix, source.maps), np.stack(source.truth[: len(frames)])
    samples = [compress(matrix, frame["kspace"]) for frame in frames]
    if not is_on_grid:
        return Case(np.stack(samples), truth, maps, trajectory=np.stack([frame["trajectory"] for frame in frames]))
    kspace, mask = np.zeros((len(frames), *maps.shape), np.complex64), np.zeros(truth.shape[:2], bool)
    for t, frame in enumerate(frames):
        kspace[t][:, frame["lines"]], mask[t, frame["lines"]] = samples[t], True
    return Case(kspace, truth, maps, mask=mask)


def bart_on_lines(case: Case, iterations: int) -> Iterator[np.ndarray]:
    return peers.bart_causal(case, LINE_WEIGHT, iterations)


def bart_on_spokes(case: Case, iterations: int) -> Iterator[np.ndarray]:
    """The first frame is not scored, and so not solved."""
    yield case.reference[0]
    for samples, points, truth in zip(case.kspace[1:], case.trajectory[1:], case.reference[1:], strict=True):
        weights = np.sqrt(nufft.density_weights(points, case.shape)).reshape(1, SPOKES, -1)
        spokes = samples.reshape(1, len(samples), SPOKES, -1), points.reshape(1, SPOKES, -1, 2)
        options = f"-R W:3:0:{SPOKE_WEIGHT} -e -p weights -i {iterations}"
        yield peers.fit_gain(abs(bart.pics_radial(*spokes, case.maps, weights, options)[0]), truth)


def quickest_bart(source: Stream) -> tuple[float, int, float]:
    """A frame's median seconds, the iterations, and the NMSE of magnitudes."""
    case, peer = compressed_case(source), bart_on_lines if source.operator == "cartesian" else bart_on_spokes
    runs = {iterations: timed(peer, case, (iterations,)) for iterations in LADDER}
    scores = {iterations: magnitude_score_db(images, case.reference) for iterations, (images, _) in runs.items()}
    fewest = min(n for n in LADDER if scores[n] <= min(scores.values()) + CLOSE_ENOUGH_DB)
    return float(np.median(runs[fewest][1][1:])), fewest, scores[fewest]
