"""The multinomial No-U-Turn sampler. Its transition is reversible, which guided moves rely on."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.density import Density, Evaluation
from .hamiltonian import DIVERGENCE, Transition, acceptance_probability, kinetic


class _Point(NamedTuple):
    evaluation: Evaluation
    momentum: np.ndarray

    @property
    def energy(self) -> float:
        return kinetic(self.momentum) - self.evaluation.logp


class _Tree(NamedTuple):
    """A stretch of trajectory, from `first` to `last` in the direction that it grew."""

    first: _Point
    last: _Point
    momentum_sum: np.ndarray
    log_weight: float
    choice: _Point


def _turned(first: _Point, last: _Point, momentum_sum: np.ndarray) -> bool:
    return bool(first.momentum @ momentum_sum <= 0 or last.momentum @ momentum_sum <= 0)


def _join(old: _Tree, new: _Tree, take_new: bool) -> tuple[_Tree, bool]:
    """Join two trees, and say whether the whole, or either with one more point, has turned."""
    total = old.momentum_sum + new.momentum_sum
    turned = (
        _turned(old.first, new.last, total)
        or _turned(old.first, new.first, old.momentum_sum + new.first.momentum)
        or _turned(old.last, new.last, old.last.momentum + new.momentum_sum)
    )
    log_weight = float(np.logaddexp(old.log_weight, new.log_weight))
    return _Tree(old.first, new.last, total, log_weight, (new if take_new else old).choice), turned


@dataclass
class _Builder:
    density: Density
    scale: np.ndarray
    start_energy: float
    rng: np.random.Generator
    n_steps: int = 0
    acceptance_sum: float = 0.0
    max_error: float = 0.0
    diverging: bool = False

    def _leaf(self, edge: _Point, step: float) -> _Tree | None:
        momentum = edge.momentum + 0.5 * step * (edge.evaluation.gradient @ self.scale)
        evaluation = self.density(edge.evaluation.position + step * (self.scale @ momentum))
        point = _Point(evaluation, momentum + 0.5 * step * (evaluation.gradient @ self.scale))
        error = point.energy - self.start_energy
        error = math.inf if math.isnan(error) else error
        self.n_steps += 1
        self.acceptance_sum += acceptance_probability(error)
        self.max_error = max(self.max_error, error, key=abs)
        if error > DIVERGENCE:
            self.diverging = True
            return None
        return _Tree(point, point, point.momentum, -error, point)

    def grow(self, edge: _Point, step: float, depth: int) -> _Tree | None:
        """Take 2^depth steps from `edge`, or return None if they diverge or turn."""
        if depth == 0:
            return self._leaf(edge, step)
        old = self.grow(edge, step, depth - 1)
        new = old and self.grow(old.last, step, depth - 1)
        if old is None or new is None:
            return None
        share = math.exp(new.log_weight - np.logaddexp(old.log_weight, new.log_weight))
        tree, turned = _join(old, new, self.rng.random() < share)
        return None if turned else tree


def nuts(
    density: Density,
    start: Evaluation,
    scale: np.ndarray,
    step_size: float,
    max_depth: int,
    rng: np.random.Generator,
) -> Transition:
    """Double a trajectory through `start` until it turns, and draw a point from it."""
    origin = _Point(start, rng.standard_normal(len(start.position)))
    builder = _Builder(density, scale, origin.energy, rng)
    tree, step = _Tree(origin, origin, origin.momentum, 0.0, origin), step_size
    depth, finished = 0, False
    while not finished and depth < max_depth:
        if rng.random() < 0.5:
            tree, step = tree._replace(first=tree.last, last=tree.first), -step
        new = builder.grow(tree.last, step, depth)
        depth, finished = depth + 1, True
        if new is not None:
            take_new = rng.random() < acceptance_probability(tree.log_weight - new.log_weight)
            tree, finished = _join(tree, new, take_new)
    return Transition(
        end=tree.choice.evaluation,
        acceptance=builder.acceptance_sum / builder.n_steps,
        n_steps=builder.n_steps,
        kinetic=kinetic(tree.choice.momentum),
        energy_error=tree.choice.energy - origin.energy,
        max_energy_error=builder.max_error,
        diverging=builder.diverging,
        depth=depth,
        reached_max_depth=not finished,
    )
