"""The multinomial No-U-Turn sampler. Its transition is reversible, which guided moves rely on.

A step that changes the energy too much can be halved, as in WALNUTS (Bou-Rabee, Carpenter, Kleppe
and Liu, 2025). So one step size serves a posterior's funnels and walls as well as its bulk.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.density import Density, Evaluation
from .hamiltonian import DIVERGENCE, Transition, acceptance_probability, kinetic

# A step that changes the energy by more is halved. A tuned one rarely does.
_TOLERANCE = 2.0


class _Point(NamedTuple):
    evaluation: Evaluation
    momentum: np.ndarray
    #: The gradient, in the momentum's coordinates.
    force: np.ndarray
    energy: float


def _point(evaluation: Evaluation, momentum: np.ndarray, force: np.ndarray) -> _Point:
    return _Point(evaluation, momentum, force, kinetic(momentum) - evaluation.logp)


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
    turned = _turned(old.first, new.last, total)
    if not turned and old.first is not old.last:
        turned = _turned(old.first, new.first, old.momentum_sum + new.first.momentum)
        turned = turned or _turned(old.last, new.last, old.last.momentum + new.momentum_sum)
    log_weight = float(np.logaddexp(old.log_weight, new.log_weight))
    return _Tree(old.first, new.last, total, log_weight, (new if take_new else old).choice), turned


@dataclass
class _Builder:
    density: Density
    scale: np.ndarray
    start_energy: float
    rng: np.random.Generator
    most_pieces: int
    n_steps: int = 0
    n_leaves: int = 0
    acceptance_sum: float = 0.0
    max_error: float = 0.0
    diverging: bool = False

    def _stepped(self, point: _Point, step: float, pieces: int) -> _Point:
        for _ in range(pieces):
            momentum = point.momentum + 0.5 * step / pieces * point.force
            there = self.density(
                point.evaluation.position + step / pieces * (self.scale @ momentum)
            )
            force, self.n_steps = there.gradient @ self.scale, self.n_steps + 1
            point = _point(there, momentum + 0.5 * step / pieces * force, force)
            if not math.isfinite(there.logp):
                break
        return point

    def _leaf(self, edge: _Point, step: float) -> _Tree | None:
        point, pieces = self._stepped(edge, step, 1), 1
        # The step size is tuned by what a whole step would do.
        self.acceptance_sum += acceptance_probability(point.energy - self.start_energy)
        self.n_leaves += 1
        while pieces < self.most_pieces and not abs(point.energy - edge.energy) < _TOLERANCE:
            point = self._stepped(edge, step, pieces := 2 * pieces)
        error = point.energy - self.start_energy
        error = math.inf if math.isnan(error) else error
        self.max_error = max(self.max_error, error, key=abs)
        if error > DIVERGENCE:
            self.diverging = True
            return None
        # The way back must take as many pieces.
        while pieces := pieces // 2:
            if abs(self._stepped(point, -step, pieces).energy - point.energy) < _TOLERANCE:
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
    halvings: int = 0,
) -> Transition:
    """Double a trajectory through `start` until it turns, and draw a point from it.

    A step may be halved up to `halvings` times.
    """
    origin = _point(start, rng.standard_normal(len(start.position)), start.gradient @ scale)
    builder = _Builder(density, scale, origin.energy, rng, 2**halvings)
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
        acceptance=builder.acceptance_sum / builder.n_leaves,
        n_steps=builder.n_steps,
        kinetic=kinetic(tree.choice.momentum),
        energy_error=tree.choice.energy - origin.energy,
        max_energy_error=builder.max_error,
        diverging=builder.diverging,
        depth=depth,
        reached_max_depth=not finished,
    )
