"""Which axis of an image series is which, where its format does not say."""

from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes
from sblmri.io.arrays.layout import Survey, ask_axes
from sblmri.io.arrays.stored import NamedArray


def image_axes(survey: Survey) -> tuple[NamedArray, str]:
    """The axes of an image series, by the format's habit, a square shape, and the axis of least change."""
    ends = [(survey.long_axes[0], survey.long_axes[1]), (survey.long_axes[-2], survey.long_axes[-1])]
    if len(survey.long_axes) > 3:
        raise ask_axes(survey.array, "holds images, with more than one axis besides y and x", _image_choices(survey))
    pairs = [pair for pair in dict.fromkeys(ends) if pair in survey.pairs] or survey.pairs
    if len(pairs) == 1:
        return NamedArray(survey.array, survey.filled(pairs[0])), ""
    shape, still = survey.array.shape, evidence.still_axis(survey.array)
    shortest = min(shape[axis] for axis in survey.long_axes)
    votes = {
        "the images change least along the frames": [pair for pair in pairs if still not in pair],
        "the images are square": [pair for pair in pairs if shape[pair[0]] == shape[pair[1]]],
    }
    cast = {reason: chosen[0] for reason, chosen in votes.items() if len(chosen) == 1}
    pair = survey.usual if not cast or survey.usual in cast.values() else next(iter(cast.values()))
    (time,) = set(survey.long_axes) - set(pair)
    # Without stillness to show it, time must be the shortest axis, or go with the habit and square images.
    is_plain = shape[time] == shortest or (pair == survey.usual and pair in cast.values())
    if still != time and (not is_plain or (still is not None and shape[still] == shortest < shape[time])):
        raise ask_axes(
            survey.array, "holds images, but does not show which axis is time", [survey.filled(p) for p in survey.pairs]
        )
    reasons = [reason for reason, chosen in cast.items() if chosen == pair]
    return NamedArray(survey.array, survey.filled(pair)), " and ".join(reasons) or "the usual order in this format"


def _image_choices(survey: Survey) -> list[Axes]:
    pair = max(survey.pairs, key=lambda pair: (min(survey.array.shape[axis] for axis in pair), pair == survey.usual))
    likeliest = survey.filled(pair, "slice")
    renamings = [{}, {"slice": "frame", "frame": "slice"}]
    if len(survey.long_axes) == 4 and survey.array.dtype.kind == "c":
        renamings += [{"slice": "coil"}, {"slice": "frame", "frame": "coil"}]
    elif len(survey.long_axes) == 4 and survey.array.shape[likeliest.index("slice")] in (3, 4):
        renamings.append({"slice": "colour"})
    elif len(survey.long_axes) == 5:
        renamings += [{"coil": "echo"}, {"coil": "set"}]
    choices = [tuple(renaming.get(name, name) for name in likeliest) for renaming in renamings]
    if survey.array.dtype.kind == "f":
        twos = [name for name, n in zip(likeliest, survey.array.shape, strict=True) if n == 2 and name not in "yx"]
        choices += [tuple("complex" if name == two else name for name in likeliest) for two in twos]
    return choices
