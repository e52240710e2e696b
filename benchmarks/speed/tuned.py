"""BART's settings for the timed runs, so that those need not search. `benchmarks.accuracy --tables settings` does.

Each timed run prints its NMSE too, which shows a setting that has gone stale.
"""

from benchmarks.peers import LIGHT_TV, STRONG_TV

CAUSAL = {"heart-1": (0.0015, 40), "speech-1": (0.004, 30), "breast-1": (0.004, 30)}
"""The weight, and the fewest iterations that keep `bart_causal` within 0.2 dB of its best."""

OFFLINE = {
    "speech-1": (0.004,),
    "free-4": (STRONG_TV, 1),
    "heart-1": (0.004,),
    "breast-1": (0.004,),
    "still-4": (STRONG_TV, 1),
    "heart-8": (0.001,),
    "folded-3": (STRONG_TV, 2),
    "clean-3": (LIGHT_TV, 1),
    "still-6": (STRONG_TV, 1),
    "free-random": (STRONG_TV, 1),
}
"""In an order that gives a run which is cut short cases of each kind."""
