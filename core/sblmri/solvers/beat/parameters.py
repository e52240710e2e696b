"""The tuned numbers of the solver over a cycle. They were chosen on `benchmarks.beat_scans.generated`."""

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
    breath_smoothing: float = 0.24
    """The standard deviation of the Gaussian that takes the heartbeat out of their flow."""
    expiration_share: float = 0.2
    """The share of the frames that count as the end of expiration."""

    # Finding the beats without an ECG
    least_repetition: float = 0.3
    """The least autocorrelation, one beat apart, of what changes in the images beside the breathing."""
    least_pulsation: float = 0.01
    """The least size of that change, against the image's."""

    # Refining the motion and the timing
    motion_knots: int = 10
    """Across the image, for the fields."""
    shading_stiffness: float = 0.3
    stiffness: float = 0.03
    """The penalty on the fields' bending, against the mean curvature of the misfit."""
    amplitude_smoothing: float = 0.06
    """The standard deviation of the Gaussian that smooths the depth of the breath."""
    tolerated_misfit: float = 1.1
    """A frame counts for less when it fits worse than this many times the median frame…"""
    outlier_slope: float = 4.0
    """…by this factor for each further multiple."""

    # The prior
    tempering: float = 0.7
    """σ²/τ, against the mean number of times that a phase's k-space is measured."""
    first_change: float = 0.01
    """The variance of a change before anything is known, against the image's mean energy."""
    change_variance: float = 0.7
    neighbours: float = 0.1
    whole_cycle: float = 0.4
    p_steady: float = 1
    p_change: float = 1
    p_own: float = 0.5
    d: float = 1
    change_floor: float = 0.01
    image_variance: float = 0.7
    image_floor: float = 0.1
    spread: float = 0.1
    consistency: float = 0

    # Inference
    passes: tuple[int, ...] = (4, 6, 8, 10, 14)
    """By effort: how often the frames are compared with the beat."""
    updates: int = 2
    """How often the variances are learned after each pass."""
    iterations: int = 4
    """Of conjugate gradients, for each set of variances."""
    fits: tuple[int, ...] = tuple(range(20))
    first_noise: float = 0.3
    last_noise: float = 0.1
    model_error: float = 3
    edges: float = 0.5
    momentum: float = 0.4
    damping: float = 0.02
    blur: float = 2
    lm: float = 0.1
    leak: float = 0.03
    """The share of a k-space cell's samples that it gives to each neighbour, for what motion and gridding spread."""

    # The error estimate
    error_weights: tuple[float, ...] = (1.5, 0.003, 0.003, 0.3, 0.1)


DEFAULTS = BeatParameters()
