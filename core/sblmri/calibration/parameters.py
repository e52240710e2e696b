"""The tuned numbers of the calibration. They were chosen on generated scans (`benchmarks.family`)."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CalibrationParameters:
    """Widths are fractions of the field of view, and distances in k-space are cycles per field of view."""

    # Preprocessing
    negligible_loss: tuple[float, float] = (0.003, 0.05)
    """The share of a pixel's sensitivity that compression may always drop: on average, and anywhere in the object."""
    small_loss: tuple[float, float] = (0.05, 0.2)
    """A further third of the coils may go at this loss…"""
    ample_coils: int = 6
    """…while this many remain for each set of maps."""
    spike_prominence: float = 16
    """A spike has this many times the energy of every sample near it. Noise alone does that once in 10⁷ samples."""
    spike_shares: tuple[float, float] = (1e-4, 0.999)
    """Of a frame's energy. A weaker spike does no harm, and a stronger one is all that there is of the image."""
    spike_radius: float = 4
    """What counts as near a sample, and as the centre, where no spike is looked for."""
    dispensable_line: float = 0.02
    """A spike's whole line is left out if the rest of it holds less of the frame. Solvers prefer whole lines."""

    # Noise
    noise_tile_samples: int = 96
    """How many samples make one estimate of the noise."""
    quiet_share: float = 0.15
    """The share of those estimates, or of the samples off the grid, that is taken to hold no signal."""
    noise_margin: float = 2
    """Noise may exceed its estimate by this much, since it varies, and may be correlated between the coils."""

    # The calibration region
    acs_side: int = 32
    """The side of the block of k-space that maps are estimated from."""
    gridding_steps: int = 6
    """Iterations of conjugate gradients that fit a grid to samples off it."""
    gridding_error: float = 0.02
    """A point of that grid is known if a white image comes back there to within this."""
    gridding_margin: float = 1 / 16
    """The share of the block's side that is dropped at its rim."""
    provisional_side: int = 7
    """The middle of the block is kept however poorly it is known."""
    full_gridded_share: float = 0.3
    """A gridded block is full with this share of its samples."""
    first_gridded_samples: int = 100
    """The first, which the maps wait for, needs only these."""

    # ESPIRiT
    kernel_sides: tuple[int, ...] = (4, 3, 2)
    """The first for which there are enough patches is used."""
    patches_per_tap: float = 2.5
    """How many are enough."""
    calibrated_coils: tuple[int, int] = (8, 24)
    """The fewest and the most principal combinations of coils that are calibrated."""
    negligible_coil_share: float = 1e-4
    """Between those, the weakest combinations are dropped up to this share of the signal."""
    noise_quantile: float = 0.25
    """The threshold δ is this quantile of the calibration matrix's spectrum."""
    noise_range: tuple[float, float] = (3e-7, 1e-4)
    """Bounds on δ over the largest eigenvalue, for data without noise and for data that leave no null space."""
    tested_patches: int = 32
    """How many of a new block's patches are held to the null space."""
    coarse_side: int = 40
    """The side of the grid that maps are found on."""
    phase_width: float = 0.06
    """The blur by which a phase spreads to its neighbourhood."""
    spreading_steps: int = 12
    """How often it does so in the first guess…"""
    spreading_coils: int = 8
    """…and in how many of the strongest coils."""
    guess_width: float = 0.03
    """The blur of the first guess."""
    inverse_iterations: int = 4
    """Steps from that guess towards the null vector."""
    rim_width: float = 0.075
    """The rim, where maps are continued from inside."""
    rim_softening: float = 0.1
    """There, only directions with a larger eigenvalue are taken out."""

    # Soft SENSE
    least_fold_side: int = 24
    """In an image with fewer pixels a side, ESPIRiT cannot tell two sets from one that varies quickly."""
    least_contrast: float = 20
    """A block whose peak has less energy than this, over its median, is mostly noise, and cannot show a fold."""
    small_eigenvalue: float = 0.03
    """Of H, whose eigenvalues run from 0 to 1. Below it, differences between eigenvalues count for little."""
    smoothing_steps: int = 8
    """Towards the smoothest first set."""
    fold_noise_margin: float = 10
    """The second set's energy counts beyond this multiple of the noise."""
    least_fold_share: float = 3e-4
    """The share of the signal for which a second image is worth its cost."""
    faintest_fold: float = 0.003
    """The second set covers the pixels with this share of its brightest one's energy…"""
    fold_blur: float = 0.03
    """…and this width round them."""
    edge_cells: float = 3
    """How far the calibration's blur reaches across an edge, in its own pixels."""
    inner_parts: tuple[float, float] = (0.25, 0.9)
    """With less than these parts of its energy further in, a second set lies at the edges; or at least reaches them."""
    widest_fold: float = 0.5
    """A second set over this much of the image is taken for ghosts…"""
    faint_ghosts: float = 0.002
    """…until their share is below this, or the set's own."""
    slight_fold: float = 0.005
    """A set with a smaller share is always tested, since the object may only come near an edge…"""
    ample_lines: int = 16
    """…if it was found from this many lines."""
    tested_columns: int = 4
    """How many columns of a frame that test solves."""
    least_explained: float = 1e-4
    """The frame bears out a second set that explains this share of it…"""
    significance: float = 3
    """…beyond this many standard deviations of chance."""
    margin_reach: float = 0.08
    """How far the body may move along y."""
    body_level: float = 0.1
    """The share of the mean energy from which a place counts as body, and that is expected in the margin."""
    margin_widths: tuple[float, float] = (0.02, 0.04)
    """The blur of the margin's edge, and of the change from found maps to those of the other end."""

    # Recalibration
    stacked_blocks: int = 4
    """Frames with a full centre that are stacked; and as many again in which the body has moved somewhere new."""
    surveyed_blocks: int = 16
    """The same for refinement, from the whole scan."""
    candidate_frames: tuple[int, ...] = (8, 24)
    """After this many such frames, their mean is tried instead. It is wider and less noisy, but may have ghosts."""
    averaged_cycles: int = 16
    """Interleaved frames are averaged over this many sampling cycles, and then afresh."""
    ghosts: float = 0.03
    """The share of one cycle's mean that may be ghosts. It falls with the square of the cycles…"""
    ghosted_cycles: int = 4
    """…up to this many."""
    moved_mean: float = 0.006
    """The body has moved when the mean departs by this share from the one that gave the maps…"""
    moved_frame: float = 0.02
    """…or a frame by this share from all that did. Maps are poor where it has not been."""
    contradiction: tuple[float, float] = (3.0, 3e-4)
    """A block contradicts the maps when its part in their null space is this many times the noise, and this share."""
    harmful_misfit: float = 1e-3
    """If the maps also leave this share of its frame unexplained, the calibration starts afresh."""
    brightening: float = 4
    """So it does at a block with this many times the peak of all before it: those held little but noise."""
    drift: float = 0.1
    """Off the grid, settled maps are checked only when the coils' covariance has turned this much, or brightened."""
    unfolding_allowance: float = 1.15
    """A candidate that has found fold-over may fit this much worse by chance, since one frame shows little of that."""
    good_fit: float = 1.4
    """In a large frame, maps whose misfit is within this of the noise meet no candidate: it would gain too little."""
    large_frame: int = 2**20
    """Coils times pixels, from which a recalibration is spread over frames…"""
    deferred_frames: int = 10
    """…and over how many."""
    large_misfit: float = 0.01
    """Maps that leave this share of a frame unexplained get a warning."""
    new_misfit: float = 10
    """Estimated maps are begun again when two frames running have a large misfit, and this many times their first."""
    check_every: int = 4
    """Frames between two checks of given maps."""

    # Self-calibration off the grid
    first_fits: int = 6
    """The most times that a frame is solved again under new corrections, if no frame came before it…"""
    later_fits: int = 2
    """…and otherwise."""
    least_benefit: float = 0.005
    """A correction is made if it explains this share of the residual beyond chance…"""
    worth_solving: float = 0.03
    """…and the frame is solved again if all of them explain this share."""
    longest_pause: tuple[int, int] = (31, 5)
    """Fits that are not worth that pause for up to this many frames: usually, and while a field is followed."""
    readout_reach: float = 24
    """The readouts' gains and delays are fitted to the samples this near the origin, where they overlap."""
    overshoot: float = 1.3
    """The image has absorbed part of their error, so a step goes this much further than its residual asks."""
    correlated_samples: float = 8
    """How many samples and coils count as one, since errors of the model are alike in neighbours."""
    map_reach: float = 40
    """Maps are refined against the samples this near the origin…"""
    map_terms: int = 10
    """…as sums of cosines with under this many half periods across the image…"""
    map_smoothness: float = 3
    """…whose prior variance falls with the fourth power of their frequency, beyond this many."""
    map_blur: float = 0.03
    """ESPIRiT's maps are first blurred by this, since no smooth change could mend their flaws where signal is weak."""
    misfit_margin: float = 1
    """A ring of k-space is given less weight when its misfit is this many times the noise…"""
    misfit_power: float = 0.75
    """…by this power of the excess. A full inverse would slow the solver's convergence at the centre."""
    surprise: float = 3
    """A fit is made out of turn when a frame's estimated error is this many times that at the last one."""
    warm_up_frames: int = 6
    """How many of a window's frames refine the maps, in refinement."""
    wider_views: tuple[float, ...] = (1.25, 1.5, 1.75, 2)
    """The factors by which the field of view may be widened…"""
    outside_share: float = 0.002
    """…until under this share of the spokes' projections lies outside it."""
    shortest_readout: float = 0.002
    """Seconds. No field is looked for in shorter readouts."""
    focus_reach: tuple[float, float] = (1.2, 0.45)
    """How far the field is searched to either side, in cycles over the readout: at first, and round an estimate."""
    focus_step: float = 0.15
    """The step of that search."""
    focus_width: float = 0.04
    """The neighbourhood over which sharpness is judged, and the image's smooth phase is found."""
    imaginary_cost: float = 2
    """How much more an edge counts if it is out of phase with its neighbourhood."""
    faintest_edge: float = 0.09
    """Edges with less than this share of the mean energy of all count alike."""
    field_stiffness: float = 1e-5
    """The penalty on the field's curvature."""
    least_focus: tuple[float, float] = (0.008, 0.0015)
    """The share by which a field must make the image sparser, in the same two cases."""
    wrong_trajectory: float = 0.08
    """A frame of which this share stays unexplained, beyond noise, gets a warning."""
    mended: float = 0.33
    """Maps that leave this share of their misfit once flipped or transposed are said to be so."""
    usual_reach: tuple[float, float] = (0.8, 1.2)
    """A trajectory that ends outside these shares of the way to the edge of k-space gets a warning."""
    off_grid_errors: tuple[float, float, float] = (0.5, 1.6, 0.2)
    """Factors on the error estimate's residual and deficit in a lone frame, and on its misfit. Misfit at the centre is
    averaged over all the readouts that cross it."""


DEFAULTS = CalibrationParameters()
