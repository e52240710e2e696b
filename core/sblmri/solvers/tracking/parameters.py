"""Every tuned number of the tracking model. They were chosen on generated scans (`benchmarks.family`)."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from sblmri.calibration.parameters import CalibrationParameters

T = TypeVar("T")


class Causes(NamedTuple, Generic[T]):
    """The causes of a frame's error. The first five come from the model, and the others from the measurements."""

    posterior: T
    """Φ."""
    aliases: T
    """What the gaps that neither samples nor coils resolve leave undetermined. A sparse band has little."""
    amplified: T
    """Φ again, in the part that only the coils resolve: unfolding amplifies noise."""
    unfolded: T
    """The change in that part, under estimated or cropped maps: the larger a change, the less they allow for it."""
    noise: T
    """The noise that is put back with the residual."""
    residual: T
    """Signal left in the residual, which has its like where nothing was measured."""
    deficit: T
    """Energy that the image lacks, or has in excess, where nothing is ever measured."""
    misfit: T
    """What no image explains through the coil maps."""
    inherited: T
    """The aliases of the last frame solved alone, for as long as no frame measures what it missed."""
    ghosts: T
    """Recent changes of the whole image's brightness or phase, which interleaves alone cannot tell from ghosts."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """σ² is the noise variance of a sample's real or imaginary part. The other symbols are those of docs/method.md."""

    calibration: CalibrationParameters = CalibrationParameters()  # noqa: RUF009
    """Those of the coil maps, the noise and the trajectory."""

    # The prediction m
    carries_mean: bool = True
    """Without it m = 0, and the unknown is the image itself, as in the paper."""
    phase_knots: tuple[int, ...] = (8, 24)
    """Across the image, for each pass that finds the smooth phase. The first takes out slopes that bias the second."""
    fading: float = 0.6
    """The last image is Wiener-filtered against this multiple of its recent changes Q."""
    gain_evidence: tuple[float, float] = (0.1, 0.005)
    """A change of the whole image's brightness, or phase, counts half when it explains this share of what is left."""
    local_gain: float = 3.0
    """A change of brightness must also explain this multiple of what is left beyond noise: a bolus is no gain."""
    followed_gain: tuple[float, float] = (0.25, 0.5)
    """The shares of a gain's logarithm, in size and angle, that an interleave follows if the coils cannot unfold it."""
    phase_jump: float = 1.0
    """Radians. A larger angle is followed in full."""
    motion_knots: tuple[int, ...] = (6, 20)
    """Across the image, for each pass that fits motion, brightness and phase."""
    broad_motion: float = 0.06
    """Pixels. After a flow of a smaller mean size, as a beating heart's, only the last of those passes is made."""
    momentum: float = 0.65
    """The share of the last frame's flow that is expected again."""
    local_evidence: float = 3.0
    """A knot's motion, or its use of the history, counts half when it explains this many times what chance would."""
    local_ridge: float = 0.05
    """It is also held back where the image has under this share of its usual contrast."""
    least_explained: float = 0.003
    """A predictor that would explain a smaller share of the residual is not worked out."""
    trend_reach: float = 1.5
    """The multiple of the trend that is offered."""
    trend_persistence: float = 0.5
    """The share of the trend that comes from the frames before the last."""
    history_frames: int = 32
    """How many earlier images are kept."""
    history_ridge: float = 0.3
    """Keeps nearly equal earlier images from being set against each other."""
    least_recalled: float = 0.1
    """A blend of them is not tried if, over the whole image, it would explain a smaller share of the residual."""
    history_picks: int = 4
    """How many of them one prediction may use."""
    trust_knots: int = 20
    """Across the image, for how far a predictor's image is trusted."""

    # The prior variances v
    spread: float = 0.15
    """The share of a cell's energy that goes to each neighbour. Edges span cells, and four numbers are too few."""
    persistence: float = 0.6
    """The share of Q that comes from the frames before the last."""
    first_changes: float = 0.015
    """Q after a frame solved alone, against the geometric mean of a cell's energy and the image's."""
    support_level: float = 0.25
    """P is the cells whose B exceeds this many times σ², and the support those whose energy does."""
    process_scale: float = 1.2
    """B is this multiple of Q…"""
    motion_error: float = 0.6
    """…plus this share of the energy that motion and history added to the prediction."""
    inherited: float = 0.7
    """The share of the last frame's posterior variance Φ that every cell's variance includes."""
    leak: float = 0.02
    """The share of its exact aliases' B that a cell's variance includes, since a change may have been misplaced."""
    floor: float = 0.05
    """The variance that b gives off P, in units of σ²."""
    shape: float = 0.5
    """a, of α ~ Gamma(a, b)."""
    hyperprior_shape: float = 2.0
    """p, of b ~ Gamma(p, p / aB): the larger, the less the data can talk b down from aB."""
    aliasing: float = 0.6
    """The share of the other cells' errors that a cell sees as noise, for each sample that is missing."""
    corner_gain: float = 0.5
    """Spokes and spirals miss the corners of k-space. Uncapped, the finest diagonal band fills them with checks."""

    # Inference
    first_iterations: tuple[int, ...] = (3, 8, 10, 14, 20)
    """By effort: the most iterations of conjugate gradients under the variances that the past gave."""
    last_iterations: tuple[int, ...] = (6, 16, 24, 40, 60)
    """By effort: the most iterations after each update of the variances."""
    tolerance: tuple[float, ...] = (0.01, 0.003, 0.001, 0.0005, 0.0003)
    """By effort: iterations stop when one gains less than this in log posterior, for each unknown."""
    settled: float = 0.1
    """They also go on while one moves the mean of any patch by this many σ: a small focus hardly shows in the total."""
    updates: tuple[int, ...] = (2, 4, 4, 5, 5)
    """By effort: the most updates of the variances."""
    relearning: tuple[float, float] = (0.25, 0.3)
    """Another follows while the last moved a patch by this share of the largest change, and by this many σ."""
    coherent_relearning: float = 0.7
    """That share is smaller by this for exact copies, which give a change back to its true place only slowly."""
    model_error: float = 0.003
    """This share of the mean of v is added to σ², for what the model leaves out."""
    residual_noise: float = 0.7
    """A last step puts back what the residual holds beyond this share of the noise."""
    misfit: float = 0.7
    """The noise that is assumed is at least this share of what the fit leaves unexplained, as under wrong coil maps."""
    least_consistency: float = 0.5
    """The image that is shown gets at least this share of it, which keeps faint detail and the grain of the scan."""
    outlier: float = 3.0
    """A coarse cell shows something new when its energy is this many times what its prior and the noise allow."""
    crowding: float = 2.0
    """To those is added this multiple of all the cells' mean energy, since much change brings many aliases."""
    novelty: float = 2.0
    """The coarse band around it then gets this multiple of the excess as variance…"""
    novel_detail: float = 0.3
    """…and each other band this share of as much energy."""
    caution: float = 2.0
    """The update discounts what a cell shows as if the noise were this many times σ²."""
    most_absorbed: float = 0.5
    """The largest share of the noise that a fit is taken to have absorbed. Near 1, the learned σ² would never move."""
    most_noise_reduction: float = 30.0
    """How far the learned σ² may fall below the calibration's bound."""
    noise_jump: float = 8.0
    """When that bound rises or falls by more than this factor in one frame, the learned σ² goes with it."""
    staleness: float = 0.8
    """What a measurement of a place in k-space, or a comparison, is still worth one frame later."""
    stale: float = 0.15
    """A place whose measurements are worth less than this counts as unmeasured."""

    held_persistence: float = 0.7
    """The share of what the prior has held back that comes from the frames before the last."""
    held_evidence: float = 7.0
    """A change is followed late where that exceeds its usual size by this factor."""
    unsettled: tuple[float, float] = (0.7, 2)
    """As `relearning`, but the share is raised to the count of updates. A change that the last moves so is too fast."""

    # Starting, and cold starts
    guessed_maps: float = 0.01
    """The share of a frame that counts as noise under provisional maps, whose errors an exact solve would amplify."""
    wrong_maps: float = 1.0
    """So does this multiple of the share that the calibration finds no image to explain."""
    same_image: float = 0.01
    """New maps that change the last image by more than this share of its energy void the history of older ones."""
    stages: int = 12
    """How often the variances are learned, as the noise that is assumed falls to σ²."""
    first_noise: float = 0.5
    """The noise that the first stage assumes, against the mean energy of the zero-filled image's details."""
    start_error: float = 0.001
    """The last stage assumes σ² and this share of that energy."""
    stage_floor: float = 0.3
    """The least variance in each stage, against the noise that it assumes."""
    stage_momentum: float = 0.6
    """Each stage goes on by this share of the last one's move."""
    stage_iterations: int = 12
    """The most iterations in each stage but the last."""
    stage_tolerance: float = 3e-4
    """As `tolerance`, for those stages."""
    stage_known: float = 0.5
    """The share of the past's variances that the stages keep, when they solve for a change."""
    plane_sharing: float = 0.005
    """The share of one plane's energy that the other gets, so that a wrong phase cannot force the image to be real."""
    suspicion: float = 0.15
    """A frame is also solved alone when the prediction leaves this share of its edges unexplained."""
    lead: float = 0.05
    """The change must then be sparser than the image by this much, in log evidence for each unknown."""
    clear_lead: float = 0.12
    """After a larger lead, the comparison waits until that has faded, or for a `setback`."""
    setback: float = 2.0
    """The prediction leaves this many times more unexplained than the last one did."""
    noise_allowance: float = 1.5
    """What is unexplained counts only beyond this multiple of the noise."""
    alarm: float = 4.0
    """A frame is alarming when its prediction leaves this many times more unexplained than the last one did."""
    reserve_frames: int = 6
    """For how long the frame before an alarming one is tried too."""

    # Refinement
    discontinuity: float = 10.0
    """Frames whose energies differ by more than this factor, as after a change of gain, are not solved together."""
    surer: float = 1.5
    """Of a frame's images from the way forward and the way back, one alone counts if its Φ is smaller by this."""
    hindsight: float = 2.3
    """The variance of a change is this share of its energy as tracked…"""
    move_error: float = 0.1
    """…plus this share of the energy of the move that was expected…"""
    joint_floor: float = 0.04
    """…plus this share of σ²."""
    clear_change: float = 35.0
    """A tracked change is expected of the joint solve too, by half where its energy is this many times σ²."""
    change_gain: float = 1.6
    """It is also enlarged by this, since tracking has shrunk it once already."""
    image_variance: float = 100.0
    """A frame's own variance is this multiple of its energy, since all the frames repeat much the same claim…"""
    image_floor: float = 0.3
    """…plus this share of σ²."""
    joint_tempering: float = 2.0
    """τ, in units of σ²."""
    joint_iterations: tuple[int, ...] = (4, 10, 14, 20, 40)
    """By effort: the most iterations of conjugate gradients on all frames together."""
    joint_settled: float = 0.05
    """As `settled`."""
    draw_iterations: tuple[int, ...] = (8, 16, 20, 30, 40)
    """By effort: the most iterations for a draw."""
    draw_scale: float = 1.3
    """A drawn error is widened by this, since variances that were learned from the data understate the truth's."""
    draw_unmeasured: float = 0.1
    """A draw also errs by about this share of what its frame does not measure of the changes before and after it."""
    refined_consistency: float = 0.1
    """As `least_consistency`."""

    # The error estimate
    tracked_weights: Causes[float] = Causes(0.63, 1.2, 0.29, 2.5, 0.46, 0.6, 0.83, 5, 1, 0.1)  # noqa: RUF009
    """Of each cause, in a frame that follows another."""
    alone_weights: Causes[float] = Causes(0.5, 0.56, 3.56, 0, 0.25, 5.7, 1.5, 5, 0, 0)  # noqa: RUF009
    """The same in a frame solved alone."""
    phase_error: float = 0.25
    """How much of the imaginary plane's error shows in the magnitude."""
    bridged_gap: float = 2.1
    """n coils fill gaps in k-space of up to this many times √n lines."""
    coherence: float = 1.25
    """One coil fills no gap between evenly spaced lines. Those count this much: a wrong guess is wrong twice over."""
    expected_power: tuple[float, float] = (0.7, 1.5)
    """Unmeasured places should hold between these shares of the power of measured ones."""
    object_level: float = 30.0
    """Errors that have no place of their own are spread where the image's energy exceeds this many times σ²."""
    noise_margin: float = 1.3
    """A residual of up to this many times σ² may still be noise."""
    ghost_persistence: float = 0.7
    """The share of such ghosts that is left a frame later."""
    start_doubt: float = 2.0
    """A cold start ends with this multiple of Q added to Φ, times the square of the share that a frame misses."""


DEFAULTS = Parameters()
