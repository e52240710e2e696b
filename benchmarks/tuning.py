"""Tuning and timing the peers. Their accuracy is the same on every run, so it can be kept; times never are."""

import argparse
import hashlib
import inspect
import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import Case, magnitude_score_db, score_db
from benchmarks.peers import Peer

ITERATION_LADDER = (5, 10, 15, 20, 30, 40)
CLOSE_ENOUGH_DB = 0.2


class Tuned(NamedTuple):
    score: float
    setting: tuple


def add_cache_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' scores from run to run")


class Tuner:
    """Scores peers on one case. A kept score is found by the data, the peer's code, its setting and BART's version."""

    def __init__(self, case: Case, cache: Path | None) -> None:
        self.case, self.cache = case, cache
        self._data = hashlib.sha256(np.ascontiguousarray(case.kspace)).hexdigest()
        self._scores: dict[str, float] = {}

    def score(self, peer: Peer, setting: tuple) -> float:
        identity = repr((self._data, inspect.getsource(peer), setting, bart.version()))
        name = f"{peer.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
        if name not in self._scores:
            self._scores[name] = self._kept_score(name, peer, setting)
        return self._scores[name]

    def best(self, peer: Peer) -> Tuned:
        return min(Tuned(self.score(peer, setting), setting) for setting in peers.SETTINGS[peer])

    def quickest_causal(self) -> Tuned:
        """`bart_causal` at the fewest iterations that keep it within 0.2 dB of its best."""
        best = self.best(peers.bart_causal)
        for iterations in ITERATION_LADDER:
            setting = (*best.setting, iterations)
            if (score := self.score(peers.bart_causal, setting)) <= best.score + CLOSE_ENOUGH_DB:
                return Tuned(score, setting)
        return Tuned(best.score, (*best.setting, peers.CAUSAL_ITERATIONS))

    def _kept_score(self, name: str, peer: Peer, setting: tuple) -> float:
        if self.cache and (self.cache / name).exists():
            return json.loads((self.cache / name).read_text())["score"]
        measure = magnitude_score_db if peer in peers.ON_MAGNITUDES else score_db
        score = measure(np.stack(list(peer(self.case, *setting))), self.case.reference)
        score = score if np.isfinite(score) else np.inf  # A setting at which the peer diverges never wins.
        if self.cache:
            self.cache.mkdir(parents=True, exist_ok=True)
            (self.cache / name).write_text(json.dumps({"setting": setting, "score": score}))
        return score


def frame_seconds(peer: Peer, case: Case, setting: tuple) -> np.ndarray:
    """The time that a peer takes for each frame, the start of BART's process included."""
    stamps = [time.perf_counter()]
    stamps += (time.perf_counter() for _ in peer(case, *setting))
    return np.diff(stamps)
