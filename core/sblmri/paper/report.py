"""An experiment's scores as means with 95% intervals, in CSV files and a plot."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from sblmri.data.errors import import_extra
from sblmri.paper.experiments import Experiment
from sblmri.paper.trials import METHODS

CONFIDENCE = 0.95
RESAMPLES = 1000
LEAST_PLOTTED_NMSE = 1e-30
STYLES = {
    "sbl": ("#0072b2", "s", "-"),
    "sa-sbl-nsl": ("#e69f00", "^", "-"),
    "sa-sbl-sl": ("#d55e00", "o", "-"),
    "bp": ("#555555", "x", "--"),
    "mbp": ("#009e73", "+", "--"),
}


@dataclass(frozen=True, eq=False)
class Report:
    """`mean`, `low` and `high` are (method, x)."""

    experiment: Experiment
    x: tuple[float, ...]
    runs: int
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def write(self, folder: Path) -> None:
        number = self.experiment.number
        self._write_table(folder / f"experiment-{number}.csv", value=self.mean)
        runs = np.full(self.mean.shape, self.runs)
        self._write_table(folder / f"intervals-{number}.csv", value=self.mean, low=self.low, high=self.high, runs=runs)
        self._plot(folder / f"experiment-{number}.png")

    def _write_table(self, path: Path, **columns: np.ndarray) -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["x", "method", *columns])
            for point, x in enumerate(self.x):
                for row, method in enumerate(METHODS):
                    writer.writerow([x, method, *(f"{values[row, point]:.6g}" for values in columns.values())])

    def _plot(self, path: Path) -> None:
        experiment = self.experiment
        figure = import_extra("matplotlib.figure", "paper").Figure(figsize=(5.6, 3.4), layout="constrained")
        axes = figure.subplots()
        least = 0 if experiment.is_rate else LEAST_PLOTTED_NMSE
        for method, *values in zip(METHODS, self.mean, self.low, self.high, strict=True):
            colour, marker, line = STYLES[method]
            mean, low, high = np.maximum(values, least)
            label = method.upper() + "-DN" * (experiment.noisy and method in ("bp", "mbp"))
            axes.plot(self.x, mean, color=colour, marker=marker, linestyle=line, markersize=4, label=label)
            axes.fill_between(self.x, low, high, color=colour, alpha=0.15, linewidth=0)
        if experiment.is_rate:
            axes.set(ylabel="success rate", ylim=(-0.03, 1.03))
        else:
            axes.set(ylabel="mean NMSE", yscale="log")
        axes.set_xlabel(experiment.x_label)
        axes.locator_params(axis="x", integer=all(isinstance(x, int) for x in self.x))
        runs = f"{self.runs} run{'s' * (self.runs > 1)}"
        axes.set_title(f"{experiment.number}. {experiment.title}\n{runs}, {CONFIDENCE:.0%} intervals", fontsize=10)
        axes.grid(alpha=0.25)
        figure.legend(loc="outside right center", fontsize=8, frameon=False)
        figure.savefig(path, dpi=100, metadata={"Software": None})


def summarise(experiment: Experiment, x: tuple[float, ...], scores: np.ndarray) -> Report:
    """From scores (run, method, x): Wilson's interval for a rate, and a percentile bootstrap for a mean NMSE."""
    runs, mean = len(scores), scores.mean(axis=0)
    if experiment.is_rate:
        successes = scores.sum(axis=0).round().astype(int)
        intervals = [stats.binomtest(count, runs).proportion_ci(CONFIDENCE, "wilson") for count in successes.flat]
        low, high = np.transpose(intervals).reshape(2, *mean.shape)
    else:
        counts = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES)
        low, high = np.quantile(np.tensordot(counts / runs, scores, 1), [0.5 - CONFIDENCE / 2, 0.5 + CONFIDENCE / 2], 0)
    return Report(experiment, x, runs, mean, low, high)
