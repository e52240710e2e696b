"""What the calibration has to tell a user. The same words serve files, streams and the page."""

NO_CENTRE = (
    "The centre of k-space has too many gaps so far, so the coil maps are a guess and the image may be aliased. "
    "Maps need the six central lines, in one frame or over several, or a calibration scan."
)
FOLD_AND_TWO_COILS = (
    "The object seems to fold into the field of view. Two coils cannot undo both that and the undersampling, so the "
    "image may be aliased near the edges and their copies, by more than the error estimate shows."
)
LATE_NOISE = "The noise samples were not used: they count only with the first frame, so that all images share a scale."
CALIBRATION_AND_MAPS = "The calibration scan was not used, since coil maps were given."
GAPPED_CALIBRATION = "The calibration scan was not used: it has no adjacent lines at the centre of k-space."

MOVED = "The estimated coil maps no longer fit, so the image may be wrong. The patient or the coils have moved."
LINES_DISAGREE = "No coil maps fit this frame, so the image may hold ghosts. Its lines disagree with one another."
WRONG_TRAJECTORY = (
    "No image explains this frame, so the image is wrong. Its readouts disagree where they cross: the trajectory's "
    "angles or order are not those that were measured."
)
WRONG_MAPS = "The given coil maps do not fit the data, so the image may be wrong. "
OTHER_MAPS = WRONG_MAPS + "They are not this slice's. Without them, maps are estimated from the data."
TURNED_MAPS = (
    WRONG_MAPS + "They fit with y and x swapped, so the axes of the maps or of the samples are in the wrong order.",
    WRONG_MAPS + "They fit when flipped along y.",
    WRONG_MAPS + "They fit when flipped along x.",
    WRONG_MAPS + "They fit when flipped along both y and x.",
)
SWAPPED_AXES = (
    "The trajectory's two columns seem swapped: it fills the band of the transposed image. Give it as (ky, kx)."
)


def wrong_scale(reach: float) -> str:
    outcome = "the image is magnified, blurred and cut off" if reach < 1 else "the samples beyond it are left out"
    return (
        f"The trajectory reaches {reach:.0%} of the way to the edge of the image's k-space, so {outcome}. Unless that "
        "is meant, its scale is wrong: in cycles per field of view, a side of N pixels spans ±N/2."
    )
