"""Which calibration data are kept, and when maps are estimated from them again.

Until the centre of k-space has been covered, each frame gives a provisional guess. Then maps are due whenever the data
have doubled, up to a limit; when the body has moved; and when new data contradict them. In a large frame the work is
spread over the next few frames, and the new maps apply a fixed number of frames later.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sblmri.calibration.acs import Acs, Pool, calibration_block, gather_acs, is_usable, with_block
from sblmri.calibration.coarse_grid import known_in, peak_of
from sblmri.calibration.espirit import count_patches, violation
from sblmri.calibration.estimation import Estimator
from sblmri.calibration.fit import has_whole_lines, unexplained_share
from sblmri.calibration.noise import noise_variance
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.calibration.preprocessing import compress, detached
from sblmri.calibration.state import Blocks, CalibrationState, Evidence, Recalibration, Setup
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.encoding import Encoding

Due = tuple[CalibrationState, Blocks | None]
"""The state with a frame's centre in it; and the blocks to estimate maps from, if that is due."""


def recalibrated(setup: Setup, before: CalibrationState, frame: KspaceMeasurements) -> CalibrationState:
    """The state after one more frame. Its first set of maps is a new array only if the maps have changed."""
    shape, parameters, _ = setup
    if before.maps and before.maps.is_refined and before.evidence.is_settled and frame.calibration is None:
        return before  # They fit better than ESPIRiT's would, and `self_calibration` sees when they no longer do.
    state, blocks = _Schedule(setup, setup.encoding(frame), parameters).gathered(before)
    if frame.calibration is not None:
        scan = calibration_block(shape, frame.calibration, parameters)
        is_new = before.reference_scan is None or not np.array_equal(scan, before.reference_scan)
        if is_new and is_usable(scan, parameters):
            maps = state.maps and replace(state.maps, second=None, coarse_second=None)
            state = replace(state, maps=maps, phase_reference=None, reference_scan=scan)
            state = _noting(state, blocks=scan[None], is_settled=True)
            blocks = Blocks(samples=scan[None], ghosts=parameters.ghosts)
            return Estimator(setup, state).at_once(blocks, frame)
    estimator, is_urgent = Estimator(setup, state), not before.evidence.is_settled or state.is_new_scene
    if blocks and (is_urgent or not estimator.is_large(frame)):
        return estimator.at_once(blocks, frame)
    if (job := state.running) and job.wait > 1:
        state = replace(state, running=estimator.advanced(replace(job, wait=job.wait - 1), job.pace))
    elif job:
        state = replace(estimator.finished(job), running=state.waiting, waiting=None)
    if not blocks:
        return state
    # Late maps leave ghosts where the body moves or folds. Of those that fall due meanwhile, the latest is kept.
    pace, frame = (
        1 + (state.evidence.has_moved or state.is_folded),
        replace(detached(frame), kspace=frame.kspace.copy()),
    )
    job = Recalibration(blocks=blocks, frame=frame, pace=pace, wait=parameters.deferred_frames // pace)
    return replace(state, waiting=job) if state.running else replace(state, running=job)


def all_blocks(evidence: Evidence, parameters: CalibrationParameters) -> Blocks:
    """The stacked blocks and the mean of interleaved frames, which counts for more as its noise and ghosts fall."""
    cycles, mature = evidence.cycles, parameters.ghosted_cycles
    blocks = [] if evidence.blocks is None else list(evidence.blocks)
    ghosts = parameters.ghosts / (mature if blocks else min(max(cycles, 1), mature)) ** 2
    if evidence.pool.mean and (cycles >= mature or not blocks):
        blocks = [*(block / np.float32(max(cycles, 1)) for block in blocks), evidence.pool.mean.block]
    return Blocks(samples=np.stack(blocks), ghosts=ghosts, is_mature=cycles >= mature)


def mean_as_candidate(mean: np.ndarray, parameters: CalibrationParameters) -> Blocks:
    """The mean of the frames that have a full centre."""
    return Blocks(samples=mean[None], ghosts=parameters.ghosts, is_candidate=True)


class _Schedule(NamedTuple):
    setup: Setup
    encoding: Encoding
    parameters: CalibrationParameters

    def gathered(self, before: CalibrationState) -> Due:
        known = before.evidence
        if known.covariance is not None and not self._has_drifted(known.covariance):
            return before, None
        acs = gather_acs(known.pool, self.encoding, self.parameters)
        if acs is None:
            return before, None
        if acs.complete and known.peak and peak_of(acs.block) > self.parameters.brightening * known.peak:
            return self.gathered(before.restarted())
        state = _noting(before, pool=acs.pool)
        if not known.cycle and not acs.complete:
            return state, None if known.is_settled else self._guess(before, acs)
        state, blocks = self._with_mean(state, acs) if acs.averaged else self._with_block(state, acs)
        if blocks:
            state = _noting(state, is_settled=True, peak=max(peak_of(acs.block), state.evidence.peak))
        return state, blocks

    def _guess(self, state: CalibrationState, acs: Acs) -> Blocks | None:
        if acs.stalled and state.maps and state.maps.null_space and not self._contradicts(state, acs.block):
            return None
        is_mean = acs.pool.mean and acs.pool.mean.frames > 1
        return Blocks(samples=acs.block[None], ghosts=1 if is_mean else self.parameters.ghosts)

    def _with_mean(self, state: CalibrationState, acs: Acs) -> Due:
        assert acs.pool.mean
        state, parameters = _noting(state, cycle=state.evidence.cycle or acs.pool.mean.frames), self.parameters
        known, cycles, is_due = state.evidence, state.evidence.cycles, True
        growth = 2 if known.cycle > 1 else 4  # A centre from a single frame has no ghosts to lose.
        if cycles >= max(growth * known.used_cycles, 1 if known.blocks is None else parameters.ghosted_cycles):
            state = _noting(state, used_cycles=int(cycles))
        elif cycles >= parameters.averaged_cycles and self._contradicts(state, acs.block):
            state = replace(_noting(state, blocks=None), is_new_scene=True)
        elif has_whole_lines(self.encoding) and self._mean_has_moved(known, acs.block):
            state = _noting(state, has_moved=True)
        else:
            is_due = False
        blocks = all_blocks(state.evidence, parameters) if is_due else None
        if is_due:
            state = _noting(state, used_mean=acs.block)
        return (_noting(state, pool=Pool()) if cycles >= parameters.averaged_cycles else state), blocks

    def _with_block(self, state: CalibrationState, acs: Acs) -> Due:
        """Only full blocks are stacked: one that stalled would repeat the same error, and pass it off as signal."""
        block, parameters, most = acs.block, self.parameters, self.parameters.stacked_blocks
        if state.evidence.blocks is not None and self._contradicts(state, block):
            if not self._has_only_moved(state):
                state = state.restarted()
            elif not state.running:
                state = self._stacked_on(_noting(state, full_mean=None), block)
                return state, all_blocks(state.evidence, parameters)
        count, mean = 0 if state.evidence.blocks is None else len(state.evidence.blocks), state.evidence.full_mean
        if has_whole_lines(self.encoding) and (not mean or mean.frames < parameters.candidate_frames[-1]):
            state = _noting(state, full_mean=(mean := with_block(mean, block)))
            if mean.frames in parameters.candidate_frames:
                return state, mean_as_candidate(mean.block, parameters)
        if count >= most and acs.full and self._fold_has_moved(state, block):
            state = self._stacked_on(state, block)
            return state, replace(all_blocks(state.evidence, parameters), is_candidate=True)
        is_wanted, on_grid = count < most and (acs.full or not count), self.encoding.lines is not None
        if not on_grid and (not is_wanted or count == most - 1):
            state = _noting(state, covariance=self._covariance())
        if not is_wanted:
            return state, None
        state = self._stacked_on(state, block)
        is_due = count in (0, most - 1) or (on_grid and _has_doubled(state))
        return state, all_blocks(state.evidence, parameters) if is_due else None

    def _stacked_on(self, state: CalibrationState, block: np.ndarray) -> CalibrationState:
        stack = block[None][:0] if state.evidence.blocks is None else state.evidence.blocks
        return _noting(state, blocks=np.concatenate([stack, block[None]])[-2 * self.parameters.stacked_blocks :])

    def _mean_has_moved(self, known: Evidence, mean: np.ndarray) -> bool:
        """Asked at the end of a cycle, where the mean has the fewest ghosts."""
        if known.cycles % 1 or known.cycles < (2 if known.blocks is None else self.parameters.ghosted_cycles):
            return False
        return known.used_mean is not None and _departure(mean, known.used_mean) > self.parameters.moved_mean

    def _fold_has_moved(self, state: CalibrationState, block: np.ndarray) -> bool:
        """The null space cannot tell, since it admits the second set beyond the extent that the maps give it."""
        if not state.is_folded or state.running or state.evidence.blocks is None:
            return False
        return all(_departure(block, stacked) > self.parameters.moved_frame for stacked in state.evidence.blocks[::-1])

    def _has_only_moved(self, state: CalibrationState) -> bool:
        """Whether the maps still fit a frame that contradicts their null space, as they do a body that has shifted."""
        if not (has_whole_lines(self.encoding) and state.maps):
            return False
        virtual, parameters = self.setup.encoding(self.encoding.frame, state.mixing), self.parameters
        noise = noise_variance(virtual, parameters)
        return unexplained_share(state.maps.sets, virtual, noise, parameters) < parameters.harmful_misfit

    def _contradicts(self, state: CalibrationState, block: np.ndarray) -> bool:
        assert state.maps and state.maps.null_space
        whitened = block if state.whitening is None else compress(state.whitening, block)
        over_noise, share = violation(state.maps.null_space, whitened, self.parameters)
        return over_noise > self.parameters.contradiction[0] and share > self.parameters.contradiction[1]

    def _covariance(self) -> np.ndarray:
        """Between the coils, over the samples within two cycles of the origin."""
        y, x = self.encoding.positions.T
        samples = self.encoding.frame.kspace.take(np.flatnonzero(y * y + x * x <= 4), axis=1).astype(np.complex128)
        return samples @ samples.conj().T / max(samples.shape[1], 1)

    def _has_drifted(self, covariance: np.ndarray) -> bool:
        """A beating heart changes the covariance's size, but hardly its shape."""
        present = self._covariance()
        size, before = np.linalg.norm(present), np.linalg.norm(covariance)
        if size >= self.parameters.brightening * before:
            return True
        return bool(np.linalg.norm(present - covariance * (size / before)) > self.parameters.drift * size)


def _noting(state: CalibrationState, **evidence: Any) -> CalibrationState:
    return replace(state, evidence=replace(state.evidence, **evidence))


def _has_doubled(state: CalibrationState) -> bool:
    assert state.maps and state.maps.null_space and state.evidence.blocks is not None
    return count_patches(state.evidence.blocks, state.maps.null_space.side) >= 2 * state.maps.patches


def _departure(block: np.ndarray, other: np.ndarray) -> float:
    """The share of one block that no multiple of the other explains, over the samples that both have."""
    one, two = ((each * known_in(rest)).astype(np.complex128) for each, rest in ((block, other), (other, block)))
    energies = np.vdot(one, one).real * np.vdot(two, two).real
    return float(1 - abs(np.vdot(one, two)) ** 2 / energies) if energies else 0.0
