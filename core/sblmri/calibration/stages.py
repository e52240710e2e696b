"""Work that can be spread over frames: a generator that yields between stages of about equal cost."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Stages = Generator[None, None, T]


def finished(stages: Stages[T]) -> T:
    """Do all the stages that are left."""
    try:
        while True:
            next(stages)
    except StopIteration as end:
        return end.value
