"""Running a case: through a server, as a scanner's script would."""

import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import Case
from sblmri.data.settings import OperatorName
from sblmri_service import Client, Session


class Streamed(NamedTuple):
    """The images (frame, y, x), and each frame's seconds from before it is encoded until its result has come back."""

    images: np.ndarray
    seconds: np.ndarray


def typical(seconds: np.ndarray) -> float:
    """The median time of the frames after the first."""
    return float(np.median(seconds[1:]))


def timed_send(session: Session, fields: dict[str, np.ndarray]) -> tuple[dict[str, Any], float]:
    started = time.perf_counter()
    result = session.send(**fields)
    if result["status"] != "done":
        raise SystemExit(f"a frame was not reconstructed: {result}")
    return result, time.perf_counter() - started


def stream(client: Client, case: Case, *, give_maps: bool = True, **settings: Any) -> Streamed:
    """One frame at a time, each after the result of the last. The server learns neither the truth nor the noise."""
    session = client.create_session(case.shape, operator=_operator(case), **settings)
    if give_maps and case.maps is not None:
        session.set_coil_maps(case.maps)
    frames = range(len(case.kspace))
    seconds = [timed_send(session, case.fields(frame))[1] for frame in frames]
    images = [session.image(frame) for frame in frames]
    session.delete()
    return Streamed(np.stack(images), np.array(seconds))


def _operator(case: Case) -> OperatorName:
    return "cartesian" if case.trajectory is None else "noncartesian"
