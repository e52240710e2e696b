"""JSON bodies, read within limits on nesting and on the number of values.

`json.loads` holds the GIL, and so stalls every session, for half a second on one 256×256 frame of 8 coils; and it makes
22 bytes of each byte of `[[],[],…]`, which is 11 GB at the limit on a body. So the structure is walked here, and only
flat runs of numbers go to the standard parser, a piece at a time, straight into arrays.
"""

import json
import re
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sblmri import InvalidInputError
from sblmri_service.config import Config
from sblmri_service.errors import TooLargeError
from sblmri_service.text import decode_text

PIECE_CHARACTERS = 2**16
MOST_FIELDS = 64
VALUES_PER_LIST = 16
"""What a list counts for against the limit on values, since it costs about that much more memory than a number."""

_SPACE = re.compile(r"[ \t\r\n]*")
_STRUCTURE = re.compile(r'[\[{"]')
_LIST_OF_ROWS = re.compile(r"\[[ \t\r\n]*+[\[{]")
_STANDARD = json.JSONDecoder()


def parse_document(body: bytes, config: Config) -> dict[str, Any]:
    """An object, with lists as lists."""
    return _Parser(body, config).parse()


def parse_arrays(body: bytes, config: Config) -> dict[str, Any]:
    """An object, with lists as arrays of numbers, and {"real": …, "imag": …} as complex ones."""
    return _ArrayParser(body, config).parse()


class _Parser:
    def __init__(self, body: bytes, config: Config) -> None:
        self._most_depth = config.max_json_depth
        self._most_values = config.max_json_values
        self._values = body.count(b",")
        self._count(0)
        try:
            self._text = decode_text(body)
        except UnicodeError as error:
            raise InvalidInputError("body", "JSON in UTF-8, UTF-16 or UTF-32", f"other bytes ({error})") from None
        self._at = 0

    def parse(self) -> dict[str, Any]:
        if (first := self._peek()) != "{":
            found = f"one that starts with {self._text[self._at : self._at + 20]!r}" if first else "an empty body"
            raise InvalidInputError("body", "a JSON object", found)
        try:
            document = self._object("", 1)
            if self._peek():
                raise json.JSONDecodeError("Extra data", self._text, self._at)
        except json.JSONDecodeError as error:
            raise InvalidInputError("body", "valid JSON", f"a syntax error ({error})") from None
        return document

    def _value(self, field: str, depth: int) -> Any:
        first = self._peek()
        if first not in ("{", "["):
            return self._scalar(field)
        if depth >= self._most_depth:
            expected = f"JSON nested at most {self._most_depth} deep (the server's max_json_depth)"
            raise InvalidInputError(field, expected, "deeper nesting")
        self._count(VALUES_PER_LIST)
        return self._object(field, depth + 1) if first == "{" else self._list(field, depth + 1)

    def _scalar(self, field: str) -> Any:
        try:
            value, self._at = _STANDARD.raw_decode(self._text, self._at)
        except json.JSONDecodeError:
            raise
        except ValueError:
            raise InvalidInputError(field, "a number of ordinary length", "thousands of digits") from None
        return value

    def _object(self, field: str, depth: int) -> Any:
        members: dict[str, Any] = {}
        for _ in self._items("}"):
            if self._peek() != '"':
                raise json.JSONDecodeError("Expecting a name in double quotes", self._text, self._at)
            name = self._scalar(field)
            inner = f"{field}.{name[:100]}" if field else name[:100]
            if name in members:
                raise InvalidInputError(inner, "each field once", "it twice")
            if len(members) >= MOST_FIELDS:
                raise InvalidInputError(field or "body", f"at most {MOST_FIELDS} fields", "more")
            self._take(":")
            members[name] = self._value(inner, depth)
        return members

    def _list(self, field: str, depth: int) -> Any:
        return [self._value(field, depth) for _ in self._items("]")]

    def _items(self, closer: str) -> Iterator[None]:
        """Pause before each item of the list or object that opens here."""
        self._at += 1
        if self._peek() == closer:
            self._at += 1
            return
        yield
        while self._take("," + closer) == ",":
            yield

    def _peek(self) -> str:
        self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
        return self._text[self._at : self._at + 1]

    def _take(self, choices: str) -> str:
        found = self._peek()
        if not found or found not in choices:
            raise json.JSONDecodeError("Expecting " + " or ".join(map(repr, choices)), self._text, self._at)
        self._at += 1
        return found

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > self._most_values:
            raise TooLargeError.over(
                "body", f"{self._most_values} JSON values", "max_json_values", "more: send an .npz"
            )


class _ArrayParser(_Parser):
    def _object(self, field: str, depth: int) -> Any:
        members = super()._object(field, depth)
        if depth == 1:
            return members
        if members.keys() != {"real", "imag"}:
            raise InvalidInputError(field, 'numbers, or {"real": …, "imag": …}', f"the keys {reprlib.repr([*members])}")
        real, imag = (_numbers(f"{field}.{part}", members[part]) for part in ("real", "imag"))
        if real.shape != imag.shape or "c" in (real.dtype.kind, imag.dtype.kind):
            raise InvalidInputError(
                field, "real and imag as real numbers of one shape", f"{real.shape} and {imag.shape}"
            )
        joined = real.astype(np.complex128)
        joined.imag = imag
        return joined

    def _list(self, field: str, depth: int) -> Any:
        if not _LIST_OF_ROWS.match(self._text, self._at):
            return self._flat_list(field)
        rows: list[np.ndarray] = []
        for _ in self._items("]"):
            is_row = self._peek() in ("[", "{")
            rows.append(_numbers(field, self._value(field, depth)))
            if not is_row or rows[-1].shape != rows[0].shape:
                raise InvalidInputError(field, "an array of numbers", "rows of unequal length")
        if rows[0].ndim >= 8:
            raise InvalidInputError(field, "an array of a few axes", "more than 8")
        return np.array(rows)

    def _flat_list(self, field: str) -> np.ndarray:
        text, start = self._text, self._at + 1
        if (end := text.find("]", start)) < 0:
            raise json.JSONDecodeError("Unterminated list", text, self._at)
        pieces: list[np.ndarray] = []
        while start <= end:
            cut = text.find(",", start + PIECE_CHARACTERS, end)
            stop = end if cut < 0 else cut
            if other := _STRUCTURE.search(text, start, stop):
                found = "text among them" if other[0] == '"' else "rows of unequal length"
                raise InvalidInputError(field, "an array of numbers", found)
            try:
                values = _STANDARD.decode(f"[{text[start:stop]}]")
            except json.JSONDecodeError as error:
                raise json.JSONDecodeError(error.msg, text, start + error.pos - 1) from None
            except ValueError:
                raise InvalidInputError(field, "numbers of ordinary length", "thousands of digits") from None
            if not values and (pieces or stop < end):
                raise json.JSONDecodeError("Expecting value", text, stop)
            pieces.append(_numbers(field, values))
            start = stop + 1
        self._at = end + 1
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _numbers(field: str, value: Any) -> np.ndarray:
    if isinstance(value, str):
        raise InvalidInputError(field, "an array of numbers", "text")
    array = np.asarray(value)
    if array.dtype != object:
        return array
    if None in array:
        raise InvalidInputError(field, "finite numbers", "null, which is how some programs write NaN")
    try:
        return array.astype(np.float64)  # JavaScript writes numbers up to 1e21 as integers, which no int64 holds.
    except OverflowError:
        raise InvalidInputError(field, "finite numbers", "one too large for double precision") from None
