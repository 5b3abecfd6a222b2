"""Hoffman and Gelman's search for the step size with a given mean acceptance."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class DualAveraging:
    initial: float
    target: float
    largest: float = math.inf
    smallest: float = 1e-20
    count: int = 0
    shortfall: float = 0.0
    log_average: float = 0.0

    def updated(self, acceptance: float) -> tuple["DualAveraging", float]:
        """Return the search after one more transition, and the next step size to try."""
        count = self.count + 1
        shortfall = self.shortfall + (self.target - acceptance - self.shortfall) / (count + 10)
        # Searches begin near the answer, so this one is calmer than the original.
        log_step = math.log(self.initial) - math.sqrt(count) / 0.1 * shortfall
        log_step = min(max(log_step, math.log(self.smallest)), 50.0, math.log(self.largest))
        log_average = self.log_average + (log_step - self.log_average) * count**-0.75
        later = replace(self, count=count, shortfall=shortfall, log_average=log_average)
        return later, math.exp(log_step)

    def restarted(self, step_size: float) -> "DualAveraging":
        return DualAveraging(min(step_size, self.largest), self.target, self.largest, self.smallest)

    @property
    def average(self) -> float:
        return math.exp(self.log_average) if self.count >= 5 else self.initial
