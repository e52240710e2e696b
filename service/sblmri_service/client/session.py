"""A session on a server."""

import io
import json
import time
from collections.abc import Iterator
from dataclasses import fields as dataclass_fields
from typing import Any

import httpx
import numpy as np

from sblmri import Frame, InvalidInputError, Settings, parse_frame
from sblmri.data import checks
from sblmri.io.npz_parts import encode_npz
from sblmri_service.client.connection import Connection
from sblmri_service.errors import ServerError

POLL_SECONDS = 0.1
SILENCE_SECONDS = 30
"""The server speaks every few seconds on a stream of events, so this much silence means a dead connection."""


class Session:
    """One sequence, from a `Client`. `info` is the server's description of it at that time. Results are dicts."""

    def __init__(self, connection: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._connection = connection
        self._path = f"/v1/sessions/{self.id}"
        self._next_index: int = info["frames"]
        self._settings = Settings(**{field.name: info[field.name] for field in dataclass_fields(Settings)})

    def __repr__(self) -> str:
        return f"<Session {self.id} {self.info['name']!r}>"

    def send(
        self, frame: Frame | None = None, *, wait: bool = True, index: int | None = None, **fields: Any
    ) -> dict[str, Any]:
        """Send a `Frame`, or its fields as keywords, and return the result; without `wait`, return once it is stored.

        Frames are numbered here, so one that is sent again after a lost connection is never stored twice.
        """
        if frame is not None and fields:
            raise InvalidInputError(next(iter(fields)), "a Frame or its fields", "both")
        index = self._next_index if index is None else index
        if frame is None and _is_compact(fields):
            try:
                return self._post(fields, index, wait)
            except ServerError:
                parse_frame(self._settings, fields)  # Raises if the fault is the frame's.
                raise
        frame = frame or parse_frame(self._settings, fields)
        result = self._post(frame.fields(), index, wait)
        return result | {"warnings": list(dict.fromkeys([*frame.warnings, *result["warnings"]]))}

    def set_coil_maps(self, maps: Any) -> None:
        """Give coil maps (coil, y, x) for the frames from the next one on."""
        body = io.BytesIO()
        np.save(body, checks.numeric("maps", maps))
        self._connection.request("PUT", f"{self._path}/coil-maps", body.getvalue(), "application/x-npy")

    def results(self, start: int = 0, *, follow: bool = False) -> Iterator[dict[str, Any]]:
        """The results from frame `start` on, waiting for queued frames, and picking up again after a lost connection.

        It ends with the last frame stored when it began or, with `follow`, when the session is deleted.
        """
        stop = float("inf") if follow else self._connection.request("GET", self._path).json()["frames"]
        pauses = self._connection.pauses()
        while start < stop:
            try:
                for line in self._event_lines(start):
                    pauses = self._connection.pauses()
                    if line == "event: deleted":
                        return
                    if line.startswith("data: "):
                        start += 1
                        yield json.loads(line.removeprefix("data: "))
                        if start >= stop:
                            return
                problem = ServerError("the server stopped")
            except httpx.TransportError as error:
                problem = self._connection.unreachable(error)
            if (pause := next(pauses, None)) is None:
                raise problem
            time.sleep(pause)

    def refine(self, *, wait: bool = True) -> dict[str, Any]:
        """Have the frames sent so far solved again, each with the frames on both sides. The live results stay.

        Returns the job's `status`, `frames` and `finished`: at its end or, without `wait`, at once. Raises if it fails.
        """
        return await_job(self._connection, f"{self._path}/refine", "the refinement", wait)

    def stop_refining(self) -> dict[str, Any]:
        """The frames refined so far stay, and `refine` goes on from them."""
        stopped: dict[str, Any] = self._connection.request("DELETE", f"{self._path}/refine").json()
        return stopped

    def make_beat(self, phases: int, *, draws: int = 0, seed: int = 0, wait: bool = True) -> dict[str, Any]:
        """Have one clean beat of `phases` images made from a real-time scan. Read them with `beat=True`.

        Returns the job as `refine` does, with a `report` of the beats that were used and of the breathing.
        """
        return await_job(
            self._connection, f"{self._path}/beat", "the beat", wait, phases=phases, draws=draws, seed=seed
        )

    def make_draws(self, draws: int, *, seed: int = 0, wait: bool = True) -> dict[str, Any]:
        """Have so many series drawn that are plausible given the data. Returns the job as `refine` does."""
        return await_job(self._connection, f"{self._path}/draws", "the draws", wait, draws=draws, seed=seed)

    def result(self, index: int, *, refined: bool = False, beat: bool = False, hook: bool = False) -> dict[str, Any]:
        """One frame's result, as it stands or, with `hook`, once the server's hook is through with it."""
        result: dict[str, Any] = self._get(f"frames/{index}", refined=refined, beat=beat, hook=hook).json()
        return result

    def image(self, index: int, *, refined: bool = False, beat: bool = False) -> np.ndarray:
        """A frame's image (y, x), in the input's units."""
        return self._array(index, "image", refined=refined, beat=beat)

    def std(self, index: int, *, refined: bool = False, beat: bool = False) -> np.ndarray:
        """The expected error of each pixel of a frame."""
        return self._array(index, "std", refined=refined, beat=beat)

    def draws(self, index: int, *, beat: bool = False) -> np.ndarray:
        """A frame in each of the drawn series, as (draw, y, x)."""
        return self._array(index, "draws", beat=beat)

    def mask(self, index: int) -> np.ndarray:
        """The mask (y, x) that the server's hook made of a frame."""
        return self._array(index, "mask")

    def delete(self) -> None:
        """Remove the session from the server, with all its frames and results. It is no error if it is gone."""
        self._connection.delete(self._path)

    def _post(self, fields: dict[str, np.ndarray], index: int, wait: bool) -> dict[str, Any]:
        body = encode_npz({"index": np.asarray(index), **fields})
        path = f"{self._path}/frames" if wait else f"{self._path}/frames?wait=false"
        pauses = self._connection.pauses()
        while True:
            result: dict[str, Any] = self._connection.request("POST", path, body, "application/x-npz").json()
            self._next_index = max(self._next_index, index + 1)
            if not wait or result["status"] != "queued" or (pause := next(pauses, None)) is None:
                return result
            time.sleep(pause)

    def _get(self, path: str, **flags: bool) -> httpx.Response:
        query = "&".join(f"{name}=true" for name, is_set in flags.items() if is_set)
        return self._connection.request("GET", f"{self._path}/{path}{'?' * bool(query)}{query}")

    def _array(self, index: int, name: str, **flags: bool) -> np.ndarray:
        return np.load(io.BytesIO(self._get(f"frames/{index}/{name}.npy", **flags).content))

    def _event_lines(self, start: int) -> Iterator[str]:
        url = f"{self._path}/events?start={start}"
        with self._connection.http.stream("GET", url, timeout=SILENCE_SECONDS) as response:
            if response.is_server_error:
                return
            if not response.is_success:
                response.read()
                raise self._connection.refusal(response)
            unfinished = b""
            for chunk in response.iter_bytes():
                *lines, unfinished = (unfinished + chunk).split(b"\n")
                yield from (line.decode() for line in lines)


def await_job(connection: Connection, path: str, what: str, wait: bool, **options: Any) -> dict[str, Any]:
    """Start the job at `path`, and return it: at its end or, without `wait`, at once. Raises if it fails."""
    job: dict[str, Any] = connection.send_json("POST", path, options).json()
    while wait and job["status"] in ("queued", "running"):
        time.sleep(POLL_SECONDS)
        job = connection.request("GET", path).json()
    if job["status"] == "failed":
        raise ServerError(f"{what} failed: {job['error']}", 200, job)
    return job


def _is_compact(fields: dict[str, Any]) -> bool:
    """Whether checking them here could not make them smaller, and would only repeat the server's work."""
    return (
        fields.keys() - {"reference"} in ({"kspace", "lines"}, {"kspace", "trajectory"})
        and all(type(array) is np.ndarray and array.dtype.kind in "iufc" for array in fields.values())
        and fields["kspace"].dtype == np.complex64
    )
