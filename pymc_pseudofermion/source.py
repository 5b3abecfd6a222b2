"""What a `GPHyperPrior` was built from, which prediction needs at new points."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Source:
    """The user's arguments. `points`, a tensor of shape (N, d), holds the observed rows only."""

    points: Any
    cov_func: Any
    sigma: Any
    mean_func: Any
    jitter: float
