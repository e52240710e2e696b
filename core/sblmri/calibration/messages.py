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


def misfit(estimated: bool) -> str:
    causes = (
        "The coils or the patient may have moved, or the lines may disagree, as under an EPI ghost or interference."
        if estimated
        else "They may be from another slice, flipped or in another coil order, or the object may fold in. "
        "Without them, maps are estimated from the data."
    )
    kind = "estimated" if estimated else "given"
    return f"The {kind} coil maps do not fit the data, so the image may be wrong. {causes}"
