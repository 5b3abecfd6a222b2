"""Warm-up: from a density to the frozen `Tuning` that the sampler's moves take.

`tune` does it all. `begin`, `advance` and `finish` are its steps, for a caller that records or
saves the iterations.
"""

from .schedule import SHORTEST_ADAPTATION, advance, begin, finish, tune
from .start import Searches, untuned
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
