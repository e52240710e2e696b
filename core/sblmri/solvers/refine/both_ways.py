"""Frames tracked forwards, and then backwards with all that the way forward has learned."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import Coils
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.past import Carried
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.sequence import advance
from sblmri.solvers.tracking.tracking import Present


class Posed(NamedTuple):
    number: int
    coils: Coils
    sensitivity: Sensitivity
    model: Model


class _Forward(NamedTuple):
    """What is kept of the way forward. `variance` is the mean Φ in the input's units; a lone frame has no `flow`."""

    image: np.ndarray
    unit: float
    variance: float
    flow: np.ndarray | None


Tracked = tuple[Posed, Present]


def both_ways(posed: list[Posed], pause: Callable[[], None]) -> tuple[Iterator[Tracked], bool]:
    """The frames as tracked on the way back, from the last on; and whether even the last is provisional."""
    carried, forwards, provisional = Carried(), list[_Forward](), False
    for frame in posed:
        pause()
        present, carried, provisional, _ = advance(frame.model, carried, frame.coils, frame.sensitivity)
        now = present.now
        variance = np.inf if provisional else frame.model.mean_of(now.variance) * now.unit**2
        forwards.append(_Forward(now.image, now.unit, variance, now.flow if now.is_tracked else None))

    def back(present: Present, carried: Carried) -> Iterator[Tracked]:
        yield posed[-1], present
        carried = carried._replace(last=present.now._replace(flow=-present.now.flow), pool=None)
        for frame in posed[-2::-1]:
            pause()
            model, flow = frame.model, forwards.pop().flow
            if flow is not None and forwards[-1].flow is not None:
                # The way back over a step that was tracked needs no second opinion, and its motion is nearly known.
                knots = model.parameters.motion_knots[-1:]
                known = replace(model.parameters, suspicion=np.inf, momentum=1.0, motion_knots=knots)
                model = model._replace(parameters=known)
                carried = carried._replace(last=present.now._replace(flow=-flow))
            # A frame's own image fits its samples too well, and would hide its error.
            carried = carried._replace(memory=carried.memory.without(forwards[-1].image))
            present, carried, *_ = advance(model, carried, frame.coils, frame.sensitivity)
            yield frame, _with_surer_image(present, forwards[-1])

    return back(present, carried) if posed else iter(()), provisional


def _with_surer_image(present: Present, forward: _Forward) -> Present:
    """The joint solve starts from the way back, unless that knew far less, as of the last frame before a new scene."""
    model, now = present.observation.model, present.now
    share = forward.variance / (model.mean_of(now.variance) * now.unit**2 + 1e-100)
    if share * model.parameters.surer >= 1:
        return present
    image = forward.image * np.float32(forward.unit / now.unit)
    now = now._replace(image=image, variance=now.variance * share, blind=now.blind * share)
    return present._replace(now=now, inferred=present.inferred._replace(energies=present.inferred.energies * share))
