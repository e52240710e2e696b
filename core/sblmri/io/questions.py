"""Questions that lead somewhere: each answer that one offers has been tried, and comes with all else that it needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sblmri.data.errors import SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import MeasuredSeries, ReadOptions, Series, flag_of

MOST_TRIALS = 40
MOST_BYTES_TRIED = 2**31
"""Each trial opens the file anew, so a large one gets fewer. Answers that were not tried are offered as they are."""

_PLACEHOLDERS = {"shape": "HEIGHTxWIDTH", "fov_mm": "HEIGHTxWIDTH", "trajectory": "FILE"}

Read = Callable[[ReadOptions], list[Series]]


def read_or_ask(read: Read, options: ReadOptions, size: int) -> list[Series]:
    """`size` is the input's, in bytes."""
    try:
        return read(options)
    except AmbiguousFileError as question:
        raise _Trials(read, min(MOST_TRIALS, MOST_BYTES_TRIED // max(1, size))).checked(question, options) from None


def answered(options: ReadOptions, option: str, choice: str) -> ReadOptions:
    """With one of a question's choices, which are spelled as on the command line."""
    value: Any = tuple(map(int, choice.split("x"))) if option == "shape" else choice
    changes: dict[str, Any] = {option: float(value) if option == "oversampling" else value}
    return replace(options, **changes)


class _Trials:
    def __init__(self, read: Read, count: int) -> None:
        self._read, self._left = read, count

    def checked(self, question: AmbiguousFileError, options: ReadOptions) -> AmbiguousFileError:
        """The question without the choices that fail. If all do, it says why the first did."""
        kept, further, failure = [], [], ""
        for choice, meaning in zip(question.choices, question.meanings, strict=True):
            try:
                further.append(self._further(answered(options, question.option, choice)))
                kept.append((choice, meaning))
            except (SblmriError, OSError) as error:
                failure = failure or f". Taken as {choice}, it fails: {error}"
        return AmbiguousFileError(question.found + failure * (not kept), question.option, kept, further)

    def _further(self, options: ReadOptions) -> tuple[tuple[str, ...], ...]:
        """Each further flag that these options need, with the values that it may have, the likeliest first."""
        self._left -= 1
        try:
            if self._left >= 0 and isinstance(first := self._read(options)[0], MeasuredSeries):
                next(first.frames(), None)
        except AmbiguousFileError as question:
            if getattr(options, question.option) is not None:
                raise
            if not question.choices:
                return ((flag_of(question.option), _PLACEHOLDERS.get(question.option, "VALUE")),)
            for number, choice in enumerate(question.choices):
                try:
                    rest = self._further(answered(options, question.option, choice))
                except SblmriError:
                    if number == len(question.choices) - 1:
                        raise
                else:
                    return ((flag_of(question.option), *question.choices[number:]), *rest)
        return ()
