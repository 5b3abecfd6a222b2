"""An iteration is a sweep of moves, each of which maps a chain's state to the next."""

from .context import Context
from .guided import far_move, guided_move
from .moves import MoveInfo, Proposal, stay
from .paper.moves import IMPLICIT, LEAPFROG, NUTS, RANDOM_WALK
from .state import ChainState

PROPOSALS: dict[str, Proposal] = {
    "guided": Proposal((far_move, guided_move), may_use_cholesky=True, uses_forces=False),
    "nuts": NUTS,
    "leapfrog": LEAPFROG,
    "implicit": IMPLICIT,
    "random_walk": RANDOM_WALK,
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
        if context.latents:
            state = context.latents.update(context.at(state), state)
        for move in PROPOSALS[state.tuning.proposal].moves:
            state, info = move(context.at(state), state)
            report = info or report
        return (state, report) if report else stay(context.at(state), state)
    return stay(context.at(state), state, stuck=True)
