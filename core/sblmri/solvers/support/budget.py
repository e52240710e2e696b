"""How much work a frame gets."""

from typing import NamedTuple, Self

from sblmri.data.settings import Settings

WORK = {1: 0.4, 2: 1.0, 3: 1.4, 4: 1.9, 5: 2.6}
"""The work at each effort, against the default's."""

SMALL_IMAGE = 64 * 64


class Budget(NamedTuple):
    """Probes, conjugate-gradient `steps` in a round, and the most rounds of each kind."""

    probes: int
    steps: int
    cold_rounds: int
    warm_rounds: int
    search_rounds: int
    settling_rounds: int

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """A large problem behaves like the average of its kind. A small one depends on luck, and can afford more."""
        work = WORK[settings.effort]
        length = work * min(max((SMALL_IMAGE / settings.pixels) ** 0.4, 0.3), 1.5)
        return cls(
            probes=min(max(round(4 * (SMALL_IMAGE / settings.pixels) ** 0.5), 2), 12),
            steps=round(20 * work**0.5 * (1.5 if settings.pixels <= SMALL_IMAGE else 0.75)),
            cold_rounds=round(8 * work**0.5),
            warm_rounds=2,
            search_rounds=round(24 * length),
            settling_rounds=round(20 * max(work, 1)),
        )
