"""Yardl's binary encoding, which MRD version 2 uses, decoded by the schema that each file carries.

Each release of `mrd-python` reads only files of its own schema, to the letter, and scanners write others. It also
allocates whatever size a file declares. The encoding itself is small, and has not changed.
"""

import datetime
import json
import math
import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

MAGIC = b"yardl"
VERSION = 1
MAX_AXES = 32

_FIXED = {"bool": "?", "int8": "i1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_FIXED |= {"complexfloat32": "<c8", "complexfloat64": "<c16"}
_UNSIGNED, _SIGNED = ("uint16", "uint32", "uint64", "size"), ("int16", "int32", "int64", "datetime")

Read = Callable[[], Any]


class Decoder:
    """Records become dicts, enums their symbols and flags numbers. Damage raises `ValueError` or `EOFError`."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        if struct.unpack("<5si", self._bytes(9)) != (MAGIC, VERSION):
            raise ValueError("another version of the encoding")
        schema = json.loads(self._string())
        self.protocol: str = schema["protocol"]["name"]
        self.steps = {step["name"]: step["type"] for step in schema["protocol"]["sequence"]}
        self._types = {each["name"]: each for each in schema["types"]}

    def stream(self, read: Read) -> Iterator[tuple[int, Any]]:
        """The items of a stream, which come in counted blocks, each with its offset in the file."""
        while count := self._count():
            for _ in range(count):
                yield self._file.tell(), read()

    def reader(self, kind: Any, arguments: dict[str, Any] | None = None) -> Read:
        """What reads one value of a type of the schema. `arguments` are the types for a generic one's parameters."""
        arguments = arguments or {}
        kind = _bound(kind, arguments)
        if kind is None:
            return lambda: None
        if isinstance(kind, list):
            cases = [self.reader(case["type"] if isinstance(case, dict) and "type" in case else case) for case in kind]
            return lambda: cases[self._bytes(1)[0]]()
        if isinstance(kind, str):
            return self._named(kind, []) if "." in kind else self._primitive(kind)
        if "typeArguments" in kind:
            return self._named(kind["name"], kind["typeArguments"])
        if "map" in kind:
            key, value = self.reader(kind["map"]["keys"]), self.reader(kind["map"]["values"])
            return lambda: {key(): value() for _ in range(self._count())}
        if "vector" in kind:
            item, length = self.reader(kind["vector"]["items"]), kind["vector"].get("length")
            return lambda: [item() for _ in range(self._count(length))]
        return self._array(kind["array"]["items"], kind["array"].get("dimensions"))

    def _named(self, name: str, given: list[Any]) -> Read:
        definition = self._types[name.rpartition(".")[2]]
        arguments = dict(zip(definition.get("typeParameters", ()), given, strict=True))
        if "fields" in definition:
            fields = {field["name"]: self.reader(field["type"], arguments) for field in definition["fields"]}
            return lambda: {name: read() for name, read in fields.items()}
        if "values" not in definition:
            return self.reader(definition["type"], arguments)
        number = self._primitive(definition.get("base", "int32"))
        symbols = {each["value"]: each["symbol"] for each in definition["values"]}
        return number if name.endswith("Flags") else lambda: symbols.get(number())

    def _array(self, items: Any, dimensions: Any) -> Read:
        """`dimensions` is absent, a number of axes, or a list of axes, whose lengths may all be fixed."""
        axes = [{}] * min(dimensions, MAX_AXES) if isinstance(dimensions, int) else dimensions
        item, dtype = self.reader(items), np.dtype(_FIXED[items]) if str(items) in _FIXED else None

        def read() -> Any:
            shape = [self._count(axis.get("length")) for axis in axes or [{}] * min(self._unsigned(), MAX_AXES)]
            count = self._count(math.prod(shape))
            if dtype is None:
                return [item() for _ in range(count)]
            return np.frombuffer(self._bytes(count * dtype.itemsize), dtype).reshape(shape)

        return read

    def _primitive(self, name: str) -> Read:
        if name in _FIXED:
            dtype = np.dtype(_FIXED[name])
            return lambda: np.frombuffer(self._bytes(dtype.itemsize), dtype).item()
        readers: dict[str, Read] = dict.fromkeys(_UNSIGNED, self._unsigned) | dict.fromkeys(_SIGNED, self._signed)
        readers |= {
            "string": self._string,
            "date": partial(self._moment, "date"),
            "time": partial(self._moment, "time"),
        }
        return readers[name]

    def _moment(self, part: str) -> Any:
        """A date counts days from 1970, and a time nanoseconds from midnight."""
        number = self._signed()
        since = datetime.timedelta(days=number) if part == "date" else datetime.timedelta(microseconds=number // 1000)
        return getattr(datetime.datetime(1970, 1, 1) + since, part)()

    def _string(self) -> str:
        return self._bytes(self._unsigned()).decode(errors="replace")

    def _count(self, fixed: int | None = None) -> int:
        if not 0 <= (count := self._unsigned() if fixed is None else fixed) <= self._size:
            raise ValueError("more items than the file has bytes")
        return count

    def _signed(self) -> int:
        zigzag = self._unsigned()
        return (zigzag >> 1) ^ -(zigzag & 1)

    def _unsigned(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self._bytes(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise ValueError("a number of more than 64 bits")

    def _bytes(self, count: int) -> bytes:
        if count > self._size or len(data := self._file.read(count)) < count:
            raise EOFError
        return data


def _bound(kind: Any, arguments: dict[str, Any]) -> Any:
    """A type with `arguments` in place of its parameters."""
    if isinstance(kind, dict):
        return {key: value if key in ("name", "tag") else _bound(value, arguments) for key, value in kind.items()}
    if isinstance(kind, list):
        return [_bound(each, arguments) for each in kind]
    return arguments.get(kind, kind) if isinstance(kind, str) else kind
