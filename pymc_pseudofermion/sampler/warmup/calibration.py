"""Fitting the surrogate to the exact posterior: its patterns, their sizes and its tilt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...backends.simd.factor import KernelOrdering
from ...gp.density import SplitDensity
from ...gp.failures import counting_failures
from ...gp.remainder import draw_fields, evaluate_remainder
from ...gp.surrogate import Surrogate
from ...gp.tilt import fit_tilt, n_coefficients
from ...linalg.cg import Work
from ..options import Options
from . import costs
from .costs import FactorSize
from .sizes import (
    FIRST_GUESS,
    ROUGH_TOLERANCE,
    SizeTrials,
    descend,
    first_sizes,
    ladders,
    neighbouring_sizes,
)

# The tilt's error from ψ's noise falls as one over the root of this.
_PROBES = 6
#: Up to this many hyperparameters, independence moves and a quadratic tilt are likely to pay.
FEW_HYPERPARAMETERS = 6


def tilt_points(n: int, thorough: bool) -> int:
    """Return the number of solves to spend on a tilt of n hyperparameters."""
    degree = 2 if thorough and n <= FEW_HYPERPARAMETERS else 1
    return math.ceil(1.6 * n_coefficients(n, degree)) + 3


@dataclass
class Calibration:
    """Makes surrogates. `draws`, of shape (count, n), are recent ones from the surrogate."""

    target: SplitDensity
    options: Options
    work: Work
    rng: np.random.Generator

    def at(
        self,
        position: np.ndarray,
        sizes: list[FactorSize] | None = None,
        near: FactorSize = FIRST_GUESS,
    ) -> Surrogate:
        """Order the points as the kernel sees them at `position`, for `sizes` or some `near`."""
        patterns = []
        for index, values in enumerate(self.target.values(position)[1]):
            ordering = KernelOrdering(self.target.terms[index].formula, values.covariance)
            choices = ladders(self.options.preconditioner, len(values.residual))
            k, m = sizes[index] if sizes else first_sizes(choices, near)
            patterns.append(ordering.pattern(k, m))
        return Surrogate(self.target, patterns, self.work)

    def enlarged(self, surrogate: Surrogate, position: np.ndarray) -> Surrogate | None:
        """Raise k and m by one rung each, or return None if they cannot rise."""
        sizes = [pattern.sizes for pattern in surrogate.patterns]
        larger = [
            neighbouring_sizes(ladders(self.options.preconditioner, len(p.sets)), p.sizes, (1, 1))
            for p in surrogate.patterns
        ]
        return None if larger == sizes else self.at(position, larger)

    def improved(self, surrogate: Surrogate, draws: np.ndarray, scale: np.ndarray) -> Surrogate:
        """Replace sizes that have proved poor: by those that suit `draws`, or by larger ones."""
        resized = self.resized(surrogate, draws, scale, guided=True)
        if [p.sizes for p in resized.patterns] != [p.sizes for p in surrogate.patterns]:
            return resized
        return self.enlarged(surrogate, draws[-1]) or resized

    def resized(
        self, surrogate: Surrogate, draws: np.ndarray, scale: np.ndarray, guided: bool
    ) -> Surrogate:
        """Search for each term's best sizes, from the present ones."""
        n = draws.shape[1]
        centre = draws[np.argmin((np.linalg.solve(scale, (draws - draws.mean(0)).T) ** 2).sum(0))]
        # Short steps stay where the density is defined; `SizeTrials` scales their effect up.
        directions = np.linalg.qr(self.rng.standard_normal((n, min(n, 3) if guided else 0)))[0].T
        around = [self.target.values(centre + 0.25 * scale @ unit)[1] for unit in directions]
        # A guided draw's share of the surrogate's evaluations, warm-up's included.
        factors_per_solve = (7 if n <= FEW_HYPERPARAMETERS else 40) if guided else 1
        patterns = []
        for index, values in enumerate(self.target.values(centre)[1]):
            term, size = self.target.terms[index], len(values.residual)
            trials = SizeTrials(
                term,
                KernelOrdering(term.formula, values.covariance),
                values.covariance,
                [near[index].covariance for near in around if near[index].is_valid()],
                n * len(surrogate.patterns) / 0.25**2,
                factors_per_solve,
                self.options.accuracy,
                self.work,
                self.rng.standard_normal((3 if guided else 1, size)),
            )
            choices, sizes = (
                ladders(self.options.preconditioner, size),
                surrogate.patterns[index].sizes,
            )
            if len(choices[0]) * len(choices[1]) > 1:
                sizes = descend(choices, sizes, trials.cost)
            patterns.append(trials.ordering.pattern(*sizes))
        return Surrogate(self.target, patterns, self.work)

    def tilted(
        self, surrogate: Surrogate, draws: np.ndarray, scale: np.ndarray, thorough: bool
    ) -> tuple[Surrogate, float]:
        """Regress Δ on θ. Return the tilted surrogate, and the acceptance to expect from it."""
        plain = replace(surrogate, tilt=None)
        accuracy = replace(self.options.accuracy, tol=ROUGH_TOLERANCE)
        draws = draws[np.sort(np.unique(draws, axis=0, return_index=True)[1])]
        count = min(len(draws), tilt_points(draws.shape[1], thorough))
        points = draws[np.linspace(0, len(draws) - 1, count).round().astype(int)]
        if count < 3:
            return plain, 0.0
        with counting_failures(self.work):
            distances = (np.linalg.solve(scale, (points - points.mean(0)).T) ** 2).sum(0)
            anchor, _ = evaluate_remainder(plain, accuracy, points[distances.argmin()], [], None)
            probes = draw_fields(anchor, _PROBES, self.rng)
            deltas = np.array(
                [evaluate_remainder(plain, accuracy, point, probes, None)[1] for point in points]
            )
            tilt, misfit = fit_tilt(points, deltas.mean(axis=1), scale)
            noise = (deltas - deltas.mean(axis=0)).var(axis=1, ddof=1).mean()
            return replace(plain, tilt=tilt), costs.acceptance_for_spread(2 * (misfit + noise))
        return plain, 0.0
