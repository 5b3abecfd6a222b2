"""Warm-up: from a density to the frozen `Tuning` that the sampler's moves take.

`tune` does it all. `begin`, `advance` and `finish` are its steps, for a caller that records or
saves the iterations.
"""

from .schedule import SHORTEST_ADAPTATION, Searches, advance, begin, finish, tune, untuned
from .state import Warmup

__all__ = [
    "SHORTEST_ADAPTATION",
    "Searches",
    "Warmup",
    "advance",
    "begin",
    "finish",
    "tune",
    "untuned",
]
