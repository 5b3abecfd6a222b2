"""One transition of the chain, given everything that warm-up has chosen."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..gp.actions import ExactForces
from ..gp.density import Density, Evaluation
from ..gp.failures import counting_failures
from ..gp.remainder import Anchor, draw_fields, evaluate_remainder, solvers_at
from ..gp.surrogate import Surrogate
from .moves.hamiltonian import Transition, acceptance_probability, drift, hmc, leapfrog
from .moves.implicit import implicit_midpoint
from .moves.independence import Independence
from .moves.nuts import nuts
from .options import Options

#: Mixed into independence moves, so that a tail which the fit missed is still explored.
NUTS_SHARE = 0.05
_PAPER_STEPS = 3


@dataclass(frozen=True)
class Tuning:
    """What warm-up chooses. It stays the same once tuning ends."""

    proposal: str
    surrogate: Surrogate
    scale: np.ndarray
    step_size: float
    independence: Independence | None = None


class Draw(NamedTuple):
    """A transition, the surrogate's log density at its end, and what the correction did."""

    transition: Transition
    logp: float
    correction_acceptance: float = math.nan
    correction_delta: float = math.nan
    #: Whether a solve failed at the current position, so that no move could be tried.
    stuck: bool = False


class Transitions:
    """Makes transitions. It remembers what it computed at the current position, to save work."""

    def __init__(self, options: Options, forces: ExactForces, rng: np.random.Generator) -> None:
        self.options, self.forces, self.rng = options, forces, rng
        self.surrogate: Surrogate | None = None
        self.state: Evaluation | None = None
        self.anchor: Anchor | None = None
        self.marginal: Evaluation | None = None

    def forget(self) -> None:
        """Drop what was computed, because the model's other variables have moved."""
        self.state = self.anchor = self.marginal = None

    def _current(self, surrogate: Surrogate, position: np.ndarray) -> Evaluation:
        known = self.state
        if known is None or surrogate is not self.surrogate or (known.position != position).any():
            known = Evaluation(position, surrogate.logp(position))
            self.surrogate, self.state, self.anchor = surrogate, known, None
        return known

    def stay(self, tuning: Tuning, position: np.ndarray, stuck: bool = False) -> Draw:
        """Make the transition that does nothing."""
        state = self._current(tuning.surrogate, position)
        return Draw(Transition(state, 0.0, 0, 0.0, diverging=stuck), state.logp, stuck=stuck)

    def _surrogate_move(self, tuning: Tuning, start: Evaluation, nuts_share: float) -> Transition:
        surrogate = tuning.surrogate
        if tuning.independence is not None and self.rng.random() >= nuts_share:
            return tuning.independence.move(surrogate.logp, start, self.rng)
        if start.gradient is None:
            start = surrogate.state(start.position)
        depth = self.options.max_treedepth
        return nuts(surrogate.state, start, tuning.scale, tuning.step_size, depth, self.rng)

    def uncorrected(self, tuning: Tuning, position: np.ndarray) -> Draw:
        """Sample the surrogate alone. For warm-up only."""
        move = self._surrogate_move(tuning, self._current(tuning.surrogate, position), 0.0)
        self.state, self.anchor = move.state, None
        return Draw(move, move.state.logp)

    def exact(self, tuning: Tuning, position: np.ndarray) -> Draw:
        """Make a transition that leaves the exact posterior invariant."""
        with counting_failures(self.forces.work):
            if tuning.proposal == "guided":
                return self._guided(tuning, position)
            return self._with_forces(tuning, position)
        return self.stay(tuning, position, stuck=True)

    def _guided(self, tuning: Tuning, position: np.ndarray) -> Draw:
        surrogate, accuracy = tuning.surrogate, self.options.accuracy
        start = self._current(surrogate, position)
        anchor = self.anchor or evaluate_remainder(surrogate, accuracy, position, [], self.rng)[0]
        self.anchor = anchor
        move = self._surrogate_move(tuning, start, NUTS_SHARE)
        if np.array_equal(move.state.position, position):
            return Draw(move, start.logp)
        if not (anchor.fields or anchor.solvers):
            anchor = anchor._replace(solvers=solvers_at(surrogate, accuracy, position))
        fields = anchor.fields or draw_fields(anchor, 1, self.rng)[0]
        self.anchor = anchor._replace(fields=None)
        delta = math.inf
        with counting_failures(surrogate.work):
            proposal, [remainder] = evaluate_remainder(
                surrogate, accuracy, move.state.position, [fields], self.rng
            )
            delta = remainder - anchor.remainder - 0.5 * sum(field.energy for field in fields)
        acceptance = acceptance_probability(delta)
        if self.rng.random() < acceptance:
            self.state, self.anchor = move.state, proposal
        else:
            kinetic = 0.5 * self.rng.chisquare(len(position))
            move = move._replace(state=start, kinetic=kinetic, energy_error=0.0)
        return Draw(move, move.state.logp, acceptance, delta)

    def _with_forces(self, tuning: Tuning, position: np.ndarray) -> Draw:
        by_cholesky = self.options.determinant == "exact"
        if by_cholesky:
            conditional = self.forces.marginal()
        else:
            conditional = self.forces.refresh(position, tuning.surrogate.patterns, self.rng)
        density = conditional.without_gradient if tuning.proposal == "random_walk" else conditional
        start = self.marginal
        if start is None or (start.position != position).any():
            start = density(position)
        if not math.isfinite(start.logp):
            return self.stay(tuning, position, stuck=True)
        move = self._move(tuning, density, start)
        if by_cholesky:
            self.marginal = move.state
            return Draw(move, move.state.logp)
        # The density given φ lacks the determinant and carries φ's noise, so it says nothing
        # about how the chain explores the posterior's energies.
        return Draw(move, self._current(tuning.surrogate, move.state.position).logp)

    def _move(self, tuning: Tuning, density: Density, start: Evaluation) -> Transition:
        settings = density, start, tuning.scale
        if tuning.proposal == "nuts":
            return nuts(*settings, tuning.step_size, self.options.max_treedepth, self.rng)
        if tuning.proposal == "random_walk":
            move = hmc(*settings, tuning.step_size, 1, self.rng, drift)
            # A jump to a far worse point is an ordinary rejection.
            return move._replace(diverging=False)
        implicit = partial(implicit_midpoint, accuracy=self.options.accuracy, work=self.forces.work)
        integrator = implicit if tuning.proposal == "implicit" else leapfrog
        return hmc(*settings, *self._path(tuning.step_size), self.rng, integrator)

    def _path(self, step_size: float) -> tuple[float, int]:
        """Return the step size and the number of steps, varied so that no orbit closes."""
        if not self.options.adapt:
            return step_size, self.options.n_steps or _PAPER_STEPS
        if self.options.n_steps:
            return step_size * self.rng.uniform(0.8, 1.2), self.options.n_steps
        length = self.rng.uniform(1.0, 2.2)
        return step_size, min(math.ceil(length / step_size), 2**self.options.max_treedepth)
