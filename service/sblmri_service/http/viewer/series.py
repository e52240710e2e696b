"""The page's names for series. A session's one beat is shown as a further series, beside the session's own."""

from typing import Any

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri_service.engine import Engine, SessionRecord
from sblmri_service.engine.timeline import is_compiling, solving_seconds
from sblmri_service.http.models import SessionInfo
from sblmri_service.http.shown import ShownImages, shown_geometry, shown_shape
from sblmri_service.store import check

BEAT_SUFFIX = "-beat"


def images_of(engine: Engine, series_id: str, refined: bool) -> ShownImages:
    if series_id.endswith(BEAT_SUFFIX):
        return ShownImages(engine, series_id.removesuffix(BEAT_SUFFIX), "beat")
    return ShownImages(engine, series_id, "refined" if refined else "live")


def id_of(images: ShownImages) -> str:
    return images.session.id + BEAT_SUFFIX * (images.kind == "beat")


def described(engine: Engine, session: SessionRecord) -> list[dict[str, Any]]:
    """The session, and its beat if it has one."""
    geometry = shown_geometry(session)
    shown = {"shape": shown_shape(session), "pixel_spacing_mm": geometry.pixel_spacing_mm, **place_of(geometry)}
    own = SessionInfo.of(session, engine).model_dump(mode="json") | {"shown": shown}
    figures = progress(engine, session)
    if (beat_id := session.id + BEAT_SUFFIX) not in figures:
        return [own | figures[session.id]]
    report = session.jobs["beat"].report
    timed = own["geometry"] | {"frame_seconds": report["mean_rr_seconds"] / report["phases"]}
    beat = {"id": beat_id, "beat_of": session.id, "refinable": False, "geometry": timed}
    return [own | figures[session.id], own | beat | figures[beat_id]]


def progress(engine: Engine, session: SessionRecord) -> dict[str, dict[str, Any]]:
    """What changes while the session is on screen, by the id of each series. A beat's report is too long for this."""
    jobs = {kind: job.model_dump(exclude={"report"}) for kind, job in session.jobs.items()}
    own = {
        "frames": session.frames,
        "finished": session.finished,
        "hooked": session.hooked,
        "frames_per_second": session.frames_per_second,
        "behind_seconds": session.behind_seconds,
        "solving_seconds": solving_seconds(session),
        "compiling": is_compiling(session),
        "damage": list(check.described(engine.store(session.id).damage)),
        "refinement": jobs.get("refined"),
        "beat": jobs.get("beat"),
        "draws": jobs.get("draws"),
    }
    if not (beat := session.jobs.get("beat")) or beat.status != "done":
        return {session.id: own}
    counts = {"frames": beat.finished, "finished": beat.finished, "hooked": 0, "damage": [], "beat": jobs["beat"]}
    return {session.id: own, session.id + BEAT_SUFFIX: dict.fromkeys(own) | counts}


def place_of(geometry: Geometry) -> dict[str, Any]:
    return {"edges": geometry.edge_letters(), "location": _location(geometry)}


def _location(geometry: Geometry) -> str | None:
    """The plane's distance from the origin, after the direction in which it mostly lies: "H 12.5 mm"."""
    if (axes := geometry.axes) is None or geometry.position_mm is None:
        return None
    axis = int(abs(axes[2]).argmax())
    depth = round(float(axes[2] @ geometry.position_mm * np.sign(axes[2, axis])), 1)
    return f"{('RL', 'AP', 'FH')[axis][depth >= 0]} {abs(depth):.1f} mm"
