"""Tuning and timing the peers. Their images are the same on every run, so they can be kept; times never are."""

import argparse
import hashlib
import inspect
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import Case
from benchmarks.peers import Peer, Rival

ITERATION_LADDER = (5, 10, 15, 20, 30, 40, peers.CAUSAL_ITERATIONS)
CLOSE_ENOUGH_DB = 0.2


class Tuned(NamedTuple):
    score: float
    setting: tuple


def add_cache_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cache", type=Path, help="a folder that keeps BART's images from run to run")
    parser.add_argument("--kept-only", action="store_true", help="choose only among the settings in the cache")


class Tuner:
    """Scores peers on one case. Kept images are found by the data, the peer's code, its setting and BART's version."""

    def __init__(self, case: Case, cache: Path | None, kept_only: bool = False) -> None:
        self.case, self.cache, self.kept_only = case, cache, kept_only
        self._data = hashlib.sha256(np.ascontiguousarray(case.kspace)).hexdigest()
        self._images: dict[str, np.ndarray] = {}

    def images(self, peer: Peer, setting: tuple) -> np.ndarray:
        name = self._name(peer, setting)
        if name not in self._images:
            is_kept = self._is_kept(peer, setting)
            self._images[name] = np.load(self.cache / name) if is_kept else np.stack(list(peer(self.case, *setting)))
            if self.cache and not is_kept:
                self.cache.mkdir(parents=True, exist_ok=True)
                np.save(self.cache / name, self._images[name])
        return self._images[name]

    def tried(self, rival: Rival, start: int | None = None) -> list[Tuned]:
        """Each setting's score from frame `start` on. One at which the peer diverges scores infinity."""
        settings = [each for each in rival.settings if not self.kept_only or self._is_kept(rival.peer, each)]
        scores = (self.case.score(self.images(rival.peer, setting), start) for setting in settings)
        return [Tuned(x if np.isfinite(x) else np.inf, setting) for x, setting in zip(scores, settings, strict=True)]

    def best(self, rival: Rival, start: int | None = None) -> Tuned | None:
        return min(self.tried(rival, start), default=None)

    def quickest_causal(self) -> Tuned | None:
        """`bart_causal` at the fewest iterations that keep it within 0.2 dB of its best."""
        if (best := self.best(peers.rivals(self.case)["bart_causal"])) is None:
            return None
        for iterations in ITERATION_LADDER[:-1]:
            found = self.best(Rival(peers.bart_causal, [(*best.setting, iterations)]))
            if found and found.score <= best.score + CLOSE_ENOUGH_DB:
                return found
        return Tuned(best.score, (*best.setting, ITERATION_LADDER[-1]))

    def _is_kept(self, peer: Peer, setting: tuple) -> bool:
        return bool(self.cache) and (self.cache / self._name(peer, setting)).exists()

    def _name(self, peer: Peer, setting: tuple) -> str:
        identity = repr((self._data, inspect.getsource(peer), setting, bart.version()))
        return f"{peer.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npy"


def timed(peer: Peer, case: Case, setting: tuple) -> tuple[np.ndarray, np.ndarray]:
    """A peer's images, and the seconds that it takes for each, the start of BART's process included."""
    started = time.perf_counter()
    images, stamps = zip(*((image, time.perf_counter()) for image in peer(case, *setting)), strict=True)
    return np.stack(images), np.diff([started, *stamps])
