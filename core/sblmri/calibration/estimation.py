"""From calibration blocks to the maps that a solver takes: one set or two, compressed, at the image's size.

The work comes in stages of about equal cost, so that a large frame need not wait for all of it. Each stage takes a
`Recalibration` and returns it with more filled in, so the work done so far is part of the state.
"""

from dataclasses import replace

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration import espirit, soft_sense
from sblmri.calibration.fit import mean_misfit, noise_share
from sblmri.calibration.noise import noise_variance
from sblmri.calibration.preprocessing import compress, compression_matrix, mixed
from sblmri.calibration.soft_sense import TwoSets
from sblmri.calibration.state import Blocks, CalibrationState, Maps, Recalibration, Setup
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.encoding import Encoding
from sblmri.operators.fourier import to_image


class Estimator:
    """Estimates maps that follow those of `state`, and keep their phase."""

    def __init__(self, setup: Setup, state: CalibrationState) -> None:
        self.shape, self.parameters, self.encoding, self.state = setup.shape, setup.parameters, setup.encoding, state

    def at_once(self, blocks: Blocks, frame: KspaceMeasurements) -> CalibrationState:
        """The state under maps from `blocks`. `frame` tests for fold-over, and is what a candidate has to fit."""
        return replace(self.finished(Recalibration(blocks=blocks, frame=frame)), running=None, waiting=None)

    def is_large(self, frame: KspaceMeasurements) -> bool:
        return len(frame.kspace) * self.shape[0] * self.shape[1] >= self.parameters.large_frame

    def advanced(self, job: Recalibration, stages: int) -> Recalibration:
        for _ in range(stages):
            if job.stage < len(_STAGES):
                job = _STAGES[job.stage](self, replace(job, stage=job.stage + 1))
        return job

    def finished(self, job: Recalibration) -> CalibrationState:
        """The state with the job's maps, unless they lost. The first that are no guess give all later ones' phase."""
        job, state = self.advanced(job, len(_STAGES)), self.state
        if job.maps is None or not state.evidence.is_settled:
            return replace(state, maps=job.maps or state.maps)
        is_anew = state.phase_reference is None or state.is_new_scene or bool(job.two) != state.is_folded
        reference = job.one if is_anew else state.phase_reference
        return replace(state, maps=job.maps, phase_reference=reference, is_new_scene=False)

    def _whiten(self, job: Recalibration) -> Recalibration:
        """And measure what a candidate has to beat."""
        blocks, frame, maps, parameters = job.blocks, job.frame, self.state.maps, self.parameters
        if (whitening := self.state.whitening) is not None:
            blocks = replace(blocks, samples=np.stack([compress(whitening, block) for block in blocks.samples]))
            frame = mixed(whitening, frame)
        job = replace(job, blocks=blocks, frame=frame)
        if not (blocks.is_candidate and maps):
            return job
        virtual = self.encoding(frame, maps.compression)
        misfit, good = mean_misfit(maps.sets, virtual), 0.0
        if len(blocks.samples) == 1 and self.is_large(frame):
            good = parameters.good_fit * noise_variance(virtual, parameters) * (maps.noise_share or 0)
        return _given_up(job) if misfit is None or misfit < good else replace(job, misfit_to_beat=misfit)

    def _matrix(self, job: Recalibration) -> Recalibration:
        return replace(job, matrix=espirit.calibration_matrix(job.blocks.samples, self.parameters))

    def _threshold(self, job: Recalibration) -> Recalibration:
        assert job.matrix
        return replace(job, threshold=espirit.threshold_of(job.matrix, self.parameters))

    def _null_space(self, job: Recalibration) -> Recalibration:
        assert job.matrix
        job = replace(job, null_space=espirit.null_space_of(job.matrix, job.threshold), matrix=None)
        positions = self._positions()
        guess = espirit.first_guess(grid.blurred_images(_widest(job), positions), positions, self.parameters)
        return replace(job, guess=guess, one=guess)

    def _one_set(self, job: Recalibration) -> Recalibration:
        assert job.null_space and job.guess is not None
        if job.null_space.side == 1:
            return job
        matrices = espirit.image_space(job.null_space, self._positions())
        return replace(job, one=espirit.one_set(matrices, job.guess, self.parameters))

    def _second_set(self, job: Recalibration) -> Recalibration:
        assert job.null_space and job.guess is not None
        if not self._may_fold(job):
            return job
        positions = self._positions()
        matrices = espirit.image_space(job.null_space, positions)
        return replace(
            job, two=soft_sense.find_second_set(matrices, job.guess, _widest(job), positions, self.parameters)
        )

    def _judge_second_set(self, job: Recalibration) -> Recalibration:
        assert job.null_space and job.one is not None
        if not self._may_fold(job):
            return job
        state, blocks, two, signal = self.state, job.blocks, job.two, self._signal(job)
        # A fold stays, but what ghosts may have feigned is tested again once they have faded.
        # A margin proves no fold, and no fold vouches for the ghosts in a candidate's mean.
        is_known = state.is_folded and not state.is_new_scene and not blocks.is_mature
        is_mean = blocks.is_candidate and len(blocks.samples) == 1
        if two and (is_mean or not (is_known and state.maps and not state.maps.is_margin_only)):
            test = None if blocks.is_candidate else self.encoding(job.frame, job.null_space.basis)
            two = two if soft_sense.is_needed(job.one, two, blocks.ghosts, test, self.parameters) else None
        # A second set doubles a frame's time, so none is begun for a body that keeps still and clear of the edge.
        if two or is_known or state.evidence.has_moved or soft_sense.meets_the_edge(signal):
            two = soft_sense.with_margin(job.one, signal, two, self.parameters)
        return replace(job, two=two)

    def _full_size(self, job: Recalibration) -> Recalibration:
        """From here on `one` is the first set, in the whitened coils."""
        assert job.null_space and job.one is not None
        state, basis, two, signal = self.state, job.null_space.basis, job.two, self._signal(job)
        first = self._in_phase(two.first if two else job.one, basis, state.phase_reference)
        if two:
            second = self._in_phase(two.second, basis, state.maps.coarse_second if state.maps else None)
            maps = self._of_two_sets(replace(two, first=first, second=second), signal)
            maps = replace(maps, coarse_second=compress(basis.conj().T, second), is_margin_only=not two.share)
        else:
            maps = self._of_one_set(first, signal, self.encoding(job.frame, basis))
        patches = espirit.count_patches(job.blocks.samples, job.null_space.side)
        maps = replace(maps, compression=maps.compression @ basis, null_space=job.null_space, patches=patches)
        return replace(job, maps=maps, one=compress(basis.conj().T, first))

    def _judge_candidate(self, job: Recalibration) -> Recalibration:
        assert job.maps
        if not (job.blocks.is_candidate and self.state.maps):
            return job
        allowance = self.parameters.unfolding_allowance if job.two and not self.state.is_folded else 1
        misfit = mean_misfit(job.maps.sets, self.encoding(job.frame, job.maps.compression)) or np.inf
        if misfit >= allowance * job.misfit_to_beat:
            return _given_up(job)
        # Single frames are still held to a null space that has their own noise level.
        return replace(job, maps=replace(job.maps, null_space=self.state.maps.null_space))

    def _noise_share(self, job: Recalibration) -> Recalibration:
        assert job.maps
        if not self.state.evidence.is_settled:
            return job
        share = noise_share(job.maps.sets, self.encoding(job.frame, job.maps.compression), self.parameters)
        return replace(job, maps=replace(job.maps, noise_share=share))

    def _positions(self) -> list[np.ndarray]:
        return grid.positions_of(self.shape, self.parameters)

    def _signal(self, job: Recalibration) -> np.ndarray:
        return grid.energy_of(grid.blurred_images(_widest(job), self._positions()))

    def _may_fold(self, job: Recalibration) -> bool:
        assert job.null_space
        is_telling = job.null_space.side > 1 and job.blocks.ghosts < 1
        can_fold = self.encoding(job.frame).lines is not None and min(self.shape) >= self.parameters.least_fold_side
        return is_telling and can_fold and soft_sense.can_show_a_fold(_widest(job), self.parameters)

    def _in_phase(self, coarse: np.ndarray, basis: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
        return coarse if earlier is None else grid.in_phase_with(coarse, compress(basis, earlier), self.parameters)

    def _of_one_set(self, coarse: np.ndarray, signal: np.ndarray, encoding: Encoding) -> Maps:
        frame = encoding.frame
        if encoding.has_whole_lines and encoding.coverage.all():
            images = to_image(frame.kspace / (abs(frame.kspace).max() or 1))
            if images.any():
                full, signal = espirit.corrected_by(grid.unit(grid.interpolate(coarse, self.shape)), images)
                compression = compression_matrix(full, self.parameters, signal)
                return Maps(first=compress(compression, full), compression=compression)
        compression = compression_matrix(coarse, self.parameters, signal)
        direction, norm = self._compressed(compression, coarse)
        return Maps(first=direction * norm, compression=compression)

    def _of_two_sets(self, two: TwoSets, signal: np.ndarray) -> Maps:
        both = np.concatenate([two.first, two.second], axis=1)
        compression = compression_matrix(both, self.parameters, np.concatenate([signal, two.signal]), sets=2)
        direction, norm = self._compressed(compression, two.first)
        second = soft_sense.at_full_size(direction, compress(compression, two.second), two.extent, self.shape)
        return Maps(first=direction * norm, second=second, compression=compression)

    def _compressed(self, compression: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unit maps of the virtual coils at full size, and the share of the sensitivity that they keep."""
        virtual = compress(compression, coarse)
        norm = grid.interpolate(np.sqrt(grid.energy_of(virtual)), self.shape).clip(0, 1)
        return grid.unit(grid.interpolate(virtual, self.shape)), norm


_STAGES = (
    Estimator._whiten,
    Estimator._matrix,
    Estimator._threshold,
    Estimator._null_space,
    Estimator._one_set,
    Estimator._second_set,
    Estimator._judge_second_set,
    Estimator._full_size,
    Estimator._judge_candidate,
    Estimator._noise_share,
)


def _given_up(job: Recalibration) -> Recalibration:
    return replace(job, stage=len(_STAGES), maps=None)


def _widest(job: Recalibration) -> np.ndarray:
    """The block with the most samples, in the null space's coils and with a peak of one."""
    assert job.null_space
    block = max(job.blocks.samples, key=lambda block: (block.any(axis=0).sum(), abs(block).max()))
    return compress(job.null_space.basis, block * (1 / grid.peak_of(block)))
