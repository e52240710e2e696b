"""A second set of maps, for an object that folds into the field of view (soft SENSE, Uecker et al. 2014).

Where two parts of the body share a pixel, H(r) has two small eigenvalues. Any basis of their plane would do, so the
smoothest is taken: its vectors do not swap where the eigenvalues cross.

Ghosts of motion also give a second small eigenvalue, but they spread over the image. So a set at the edges is kept: one
frame cannot tell a thin fold from an object that meets the edge, the second set serves both, and a needless one costs
time where a missing one costs the image. Any other set must explain what one set cannot in a single frame.

The set gets a margin, since a body that breathes folds in further than the calibration has seen. What leaves the field
of view at one end of y comes back at the other, with the sensitivities of the end that it left.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.espirit import Factored, first_guess
from sblmri.calibration.fit import columns_of, residual, spread_over, whole_lines
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators.encoding import Encoding
from sblmri.operators.nufft import Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoSets:
    """Unit, orthogonal maps on the coarse grid. The rest is of the second: its `extent` from 0 to 1, its energy, and
    the share of all energy that it holds, everywhere and where no blur reaches across an edge. `lines` counts the
    rows of k-space that it was found from.
    """

    first: np.ndarray
    second: np.ndarray
    extent: np.ndarray
    signal: np.ndarray
    share: float = 0
    inner_share: float = 0
    lines: int = 0


def can_show_a_fold(block: np.ndarray, parameters: CalibrationParameters) -> bool:
    """A calibration block of one virtual coil cannot, nor one that is mostly noise."""
    energy = grid.energy_of(block)
    return len(block) > 1 and bool(energy.max() >= parameters.least_contrast * np.median(energy[block.any(axis=0)]))


def find_second_set(
    matrices: np.ndarray,
    guess: np.ndarray,
    block: np.ndarray,
    positions: list[np.ndarray],
    parameters: CalibrationParameters,
) -> TwoSets | None:
    """Two sets from H, a first guess and a calibration block. None if the second would hold next to nothing."""
    known, images = block.any(axis=0), grid.blurred_images(block, positions)
    damped, first = Factored(matrices, parameters.small_eigenvalue).damped, guess
    for _ in range(parameters.smoothing_steps):
        first = grid.unit(damped(grid.smooth(first, parameters.phase_width)))
    first = grid.unit(damped(damped(damped(first))))
    rest = damped(grid.orthogonal_to(first, images))
    total = grid.energy_of(images).sum()
    if grid.energy_of(rest).sum() < parameters.least_fold_share * total:
        return None
    second = first_guess(rest, positions, parameters)
    for _ in range(4):
        second = grid.unit(grid.orthogonal_to(first, damped(grid.orthogonal_to(first, second))))
    spare = grid.orthogonal_to(first, images)
    spare = grid.orthogonal_to(second, spare) if len(guess) > 2 else spare  # Two coils have none but the second set.
    noise = np.median(grid.energy_of(spare)) / max(len(guess) - 2, 1)
    signal = (abs(grid.inner(second, rest)) ** 2 - parameters.fold_noise_margin * noise).clip(0)
    if signal.sum() <= parameters.least_fold_share * total:
        return None
    bright = (signal > parameters.faintest_fold * signal.max()).astype(np.float32)
    extent = np.clip(10 * grid.smooth(bright, parameters.fold_blur) - 0.2, 0, 1)
    inside = [
        abs(position) < 0.5 - parameters.edge_cells / known.sum(axis).max() for axis, position in enumerate(positions)
    ]
    return TwoSets(
        first=first,
        second=second,
        extent=extent,
        signal=signal,
        share=float(signal.sum() / total),
        inner_share=float(signal[np.ix_(*inside)].sum() / total),
        lines=int(known.sum(axis=0).max()),
    )


def at_full_size(
    first: np.ndarray, second: np.ndarray, extent: np.ndarray, shape: Shape, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The second set beside `first`, which is at full size already and of unit norm."""
    fade = np.clip(1.2 * grid.interpolate(extent, shape, columns) - 0.1, 0, 1)
    return grid.unit(grid.orthogonal_to(first, grid.interpolate(second, shape, columns))) * fade


def is_needed(
    one: np.ndarray,
    two: TwoSets,
    ghosts: float,
    encoding: Encoding | None,
    parameters: CalibrationParameters,
) -> bool:
    """Whether to take `two` sets for `one`. The share `ghosts` of the calibration data may be ghosts.

    Without a frame's `encoding` to test it on, only a set at the edges is.
    """
    if two.extent.mean() > parameters.widest_fold and ghosts > max(parameters.faint_ghosts, two.share):
        return False
    is_at_edges = two.inner_share < parameters.inner_parts[0] * two.share
    if is_at_edges and (two.share > parameters.slight_fold or two.lines < parameters.ample_lines):
        return True
    if encoding is None:
        return False
    if two.inner_share > ghosts or (
        two.share > parameters.slight_fold and two.inner_share < parameters.inner_parts[1] * two.share
    ):
        return True
    explained = _explained_share(one, two, encoding, parameters)
    return (is_at_edges or two.share > ghosts) if explained is None else explained > parameters.least_explained


def _explained_share(
    one: np.ndarray, two: TwoSets, encoding: Encoding, parameters: CalibrationParameters
) -> float | None:
    """The share of the frame that two sets explain and one does not, beyond chance. None if it cannot tell."""
    shape, lines = encoding.shape, whole_lines(encoding)
    if lines is None:
        return None
    weights = grid.interpolate(two.signal.sum(axis=0, keepdims=True), (1, shape[1]))[0].clip(0)
    columns = columns_of(encoding.frame.kspace)[0]
    if not (weights.any() and columns.any()):
        return None
    tested = np.unique(spread_over(weights, parameters.tested_columns))
    first, data = grid.unit(grid.interpolate(two.first, shape, tested)), columns[..., tested]
    after = residual([first, at_full_size(first, two.second, two.extent, shape, tested)], lines, data)
    if not after.is_telling:
        return None
    before = residual([grid.interpolate(one, shape, tested)], lines, data)
    # An F-test: noise alone would give each freedom that the second set takes the same energy as each that it leaves.
    left, taken = after.freedom.sum(), max(before.freedom.sum() - after.freedom.sum(), 1)
    by_chance = after.left.sum() / left * taken * (1 + parameters.significance * np.sqrt(1 / left + 1 / taken))
    gained = (before.left.sum() - after.left.sum() - by_chance) * weights.sum() / weights[tested].sum()
    return float(gained / np.linalg.norm(columns) ** 2)


def meets_the_edge(signal: np.ndarray) -> bool:
    """Whether the object is bright on both sides of it. A fold of a few pixels may then be too thin to be found."""
    return bool(np.minimum(signal[0], signal[-1]).max() > signal.mean())


def with_margin(
    one: np.ndarray, signal: np.ndarray, two: TwoSets | None, parameters: CalibrationParameters
) -> TwoSets | None:
    """From the maps of `one` set, the object's energy, and `two` sets if it folds already. None if no fold can come."""
    reach = round(parameters.margin_reach * len(signal))
    across = _across_the_edge(signal > parameters.body_level * signal.mean(), reach, parameters)
    if two is None:
        margin = TwoSets(
            first=one, second=_of_other_end(one), extent=across, signal=parameters.body_level * signal.mean() * across
        )
        return margin if across.any() else None
    # Outside the fold, one set's maps are the better ones, since their rim is mended.
    first = grid.unit(two.extent * two.first + (1 - two.extent) * grid.in_phase_with(one, two.first, parameters))
    second = grid.unit(grid.orthogonal_to(first, two.second))
    extent = maximum_filter(two.extent, (2 * reach + 1, 3), mode="constant")
    seen = np.maximum(extent, 1 - np.clip(3 * grid.smooth(across, parameters.margin_widths[1]), 0, 1))
    second = seen * second + (1 - seen) * grid.in_phase_with(_of_other_end(first), second, parameters)
    return replace(
        two,
        first=first,
        second=grid.unit(grid.orthogonal_to(first, second)),
        extent=np.maximum(extent, across),
        signal=two.signal + parameters.body_level * signal.mean() * across,
    )


def _across_the_edge(body: np.ndarray, reach: int, parameters: CalibrationParameters) -> np.ndarray:
    """From 0 to 1: where the body folds in once it has moved by `reach` rows."""
    grown = maximum_filter(np.pad(body, ((reach, reach), (0, 0))), (2 * reach + 1, 3), mode="constant")
    folded = np.zeros(body.shape, np.float32)
    folded[:reach], folded[-reach:] = grown[-reach:], grown[:reach]
    return np.clip(3 * grid.smooth(folded, parameters.margin_widths[0]) - 0.2, 0, 1)


def _of_other_end(maps: np.ndarray) -> np.ndarray:
    """Unit maps beside `maps`, each row's from the end of y that is further from it."""
    rows = np.arange(maps.shape[1])
    return grid.unit(grid.orthogonal_to(maps, maps[:, np.where(rows < len(rows) // 2, -1, 0)]))
