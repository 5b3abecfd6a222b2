"""What a move is, and the one that does nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..gp.density import Evaluation
from ..gp.surrogate import Snapshot
from .context import Context
from .modes import Labels
from .state import ChainState
from .transitions.hamiltonian import Transition


class MoveInfo(NamedTuple):
    """How θ moved, the log density to report at its end, and what any correction did."""

    transition: Transition
    logp: float
    correction_acceptance: float = math.nan
    correction_delta: float = math.nan
    #: Those of the mode that a guided move was made in.
    labels: Labels = ()
    #: Whether that mode has an emulator, and the move did without it.
    bypassed: bool = False
    #: Whether a solve failed at the current position, so that no move could be tried.
    stuck: bool = False


#: A move leaves the exact posterior invariant. One that does not update θ reports None. If it
#: raises `SolveError`, the chain stays where it is for this iteration.
Move = Callable[[Context, ChainState], tuple[ChainState, MoveInfo | None]]


class Proposal(NamedTuple):
    """A value of the step's `proposal`: the moves of one iteration, in their order."""

    moves: tuple[Move, ...]
    takes_n_steps: bool = False
    #: The limit of the step size's adaptation.
    largest_step: float = math.inf
    #: Whether ``determinant="auto"`` may take Cholesky. The paper's samplers stay the paper's.
    may_use_cholesky: bool = False
    #: Whether it needs the exact density's gradient.
    uses_forces: bool = True
    #: Whether a step that is too long fails its own equations, as a rejection like any other.
    rejects_by_failing: bool = False


def snapshot_here(context: Context, state: ChainState) -> tuple[ChainState, Snapshot]:
    """Return the model at the state's place, and a state that holds its systems."""
    here = context.surrogate(state).at(state.position)
    return state.holding(here.systems), here


def surrogate_here(context: Context, state: ChainState) -> tuple[ChainState, Evaluation]:
    """Return the surrogate's density at the state's position, and a state that remembers it."""
    if (known := state.cache.surrogate) is not None:
        return state, known
    state, here = snapshot_here(context, state)
    known = Evaluation(state.position, context.surrogate(state).logp_of(here))
    return state.remembering(surrogate=known), known


def stay(context: Context, state: ChainState, stuck: bool = False) -> tuple[ChainState, MoveInfo]:
    state, here = surrogate_here(context, state)
    return state, MoveInfo(Transition(here, 0.0, 0, 0.0, diverging=stuck), here.logp, stuck=stuck)
