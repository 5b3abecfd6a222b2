"""An iteration is a sweep of moves, each of which maps a chain's state to the next."""

from ..context import Context
from ..state import ChainState
from .base import MoveInfo, Proposal, stay
from .forces import (
    GivenFields,
    by_implicit_midpoint,
    by_leapfrog,
    by_nuts,
    by_random_walk,
    renew_sketches,
)
from .guided import guided_move
from .latents import renew_latents

PROPOSALS: dict[str, Proposal] = {
    "guided": Proposal((guided_move,), may_use_cholesky=True, uses_forces=False),
    "nuts": Proposal((renew_sketches, GivenFields(by_nuts)), may_use_cholesky=True),
    "leapfrog": Proposal((renew_sketches, GivenFields(by_leapfrog)), takes_n_steps=True),
    # Implicit steps are accepted right up to where they fail, so adaptation needs a limit.
    "implicit": Proposal(
        (renew_sketches, GivenFields(by_implicit_midpoint)),
        takes_n_steps=True,
        largest_step=0.5,
        rejects_by_failing=True,
    ),
    "random_walk": Proposal(
        (renew_sketches, GivenFields(by_random_walk, needs_gradient=False)), uses_forces=False
    ),
}


def check_proposal(name: str, n_steps: int | None) -> None:
    if name not in ("auto", *PROPOSALS):
        raise ValueError(f"Unknown proposal {name!r}. Use one of {['auto', *PROPOSALS]}.")
    if n_steps is not None and (name == "auto" or not PROPOSALS[name].takes_n_steps):
        raise ValueError(
            f"proposal={name!r} chooses its own number of steps. Drop `n_steps`, or use "
            "proposal='leapfrog'."
        )


def sweep(context: Context, state: ChainState) -> tuple[ChainState, MoveInfo]:
    """Move any latent variables, make the proposal's moves, and report the last that updated θ."""
    report = None
    with context.density.work.counting_failures():
        for move in (renew_latents, *PROPOSALS[state.tuning.proposal].moves):
            state, info = move(context.at(state), state)
            report = info or report
        return (state, report) if report else stay(context.at(state), state)
    return stay(context.at(state), state, stuck=True)
