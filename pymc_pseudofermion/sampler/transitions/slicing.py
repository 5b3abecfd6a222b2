"""Slice sampling of one number, by stepping out and shrinking (Neal, 2003)."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 16
# By then the interval has shrunk to rounding.
_MOST_SHRINKS = 200


def slice_offset(logp: Callable[[float], float], width: float, rng: np.random.Generator) -> float:
    """Return the next offset from the present value, whose density is ``logp(0)``."""
    level = logp(0.0) - rng.exponential()
    low, downwards = -width * rng.random(), int(rng.integers(_MOST_STEPS))
    high, upwards = low + width, _MOST_STEPS - 1 - downwards
    while downwards and logp(low) > level:
        low, downwards = low - width, downwards - 1
    while upwards and logp(high) > level:
        high, upwards = high + width, upwards - 1
    for _ in range(_MOST_SHRINKS):
        offset = rng.uniform(low, high)
        if logp(offset) > level:
            return offset
        low, high = (offset, high) if offset < 0 else (low, offset)
    return 0.0
