"""The tuned numbers of the solver over a cycle. They were chosen on generated scans (`benchmarks.beat_scans`)."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BeatParameters:
    """σ² is the noise variance of a sample's real or imaginary part."""

    # The navigator
    thumbnail_side: int = 48
    """Pixels along the longer side of the small images in which the breathing and the beats are found."""
    navigator_knots: int = 4
    """Across the image, for their flow."""
    breath_components: int = 3
    """Every frame's motion is a weighted sum of this many fields."""
    breath_smoothing: float = 0.1
    """In beats: the standard deviation of the Gaussian that smooths their flow, after a mean over one beat."""
    expiration_share: float = 0.2
    """The share of the frames that count as the end of expiration."""

    # Finding the beats without an ECG
    least_repetition: float = 0.3
    """The least autocorrelation, one beat apart, of a principal component of what changes beside the breathing."""
    least_steady: float = 0.5
    """The least share of the scan that is taken up by beats within 15% of the usual length."""
    least_likeness: float = 0.8
    """The least share of the component in each of those that the mean of the others explains."""
    least_pulsation: float = 0.01
    """The least size of that component, against the image's."""

    # Refining the motion and the timing
    motion_knots: int = 10
    """Across the image, for the fields."""
    stiffness: float = 0.03
    """The penalty on the flow's bending, against the mean curvature of the misfit."""
    shading_stiffness: float = 0.3
    """The same for the fields of brightness and phase."""
    restraint: float = 0.1
    """The damping of each step of their fit."""
    amplitude_smoothing: float = 0.06
    """In beats: the standard deviation of the Gaussian that smooths each step of the breath's depth."""
    tolerated_misfit: float = 1.1
    """A frame counts for less when it fits worse than this many times the median frame…"""
    outlier_slope: float = 4.0
    """…by this factor for each further multiple."""
    least_misfit: float = 0.001
    """The median frame is taken to leave at least this share of its energy, as a heart moves during each frame."""

    # The prior
    tempering: float = 0.7
    """σ²/τ, against the mean number of times that a phase's k-space is measured."""
    first_change: float = 0.01
    """The variance of a cell's change before anything is known, against that cell's energy."""
    change_variance: float = 0.7
    """After that, it is this multiple of MacKay's estimate…"""
    neighbours: float = 0.1
    """…of which this share comes from the change before, and again from the one after…"""
    whole_cycle: float = 0.4
    """…plus this share of the estimate from all the cell's changes…"""
    change_floor: float = 0.01
    """…plus this share of σ²."""
    image_variance: float = 0.7
    """A phase's own variance is this multiple of its estimate, times the number of phases that repeat the claim…"""
    image_floor: float = 0.1
    """…plus this share of σ²."""
    spread: float = 0.1
    """The share of a cell's energy that goes to each neighbour."""
    first_noise: float = 0.3
    """The noise that is assumed beyond σ² falls from this share of the image's mean energy…"""
    last_noise: float = 0.1
    """…to this share of σ²."""
    model_error: float = 3.0
    """Misfit beyond the noise counts as this many times as much noise."""

    # Inference
    passes: tuple[int, ...] = (4, 6, 8, 10, 14)
    """By effort: how often the frames are compared with the beat."""
    updates: int = 2
    """How often the variances are learned after each pass."""
    iterations: int = 4
    """Of conjugate gradients, for each set of variances."""
    momentum: float = 0.4
    """Each pass but the last two goes on by this share of its step."""
    leak: float = 0.03
    """The stand-in for AᴴA gives this share of a k-space cell's samples to each neighbour…"""
    damping: float = 0.02
    """…adds this share of the mean coverage everywhere…"""
    edge_damping: float = 0.5
    """…and this share of the largest coverage, times the roughness of the maps."""

    # The error estimate
    error_weights: tuple[float, ...] = (1.2, 0.009, 0.013, 1.3, 0.0061, 3.7e-5, 27.0)
    """Of the posterior, and of the patterns in `results`."""


DEFAULTS = BeatParameters()
