"""Reading and changing warm-up's part of a state that has one."""

from dataclasses import replace

from ..state import ChainState
from ..warmup_state import WarmupState


def progress(state: ChainState) -> WarmupState:
    assert state.warmup is not None
    return state.warmup


def progressed(state: ChainState, **changes: object) -> ChainState:
    return replace(state, warmup=replace(progress(state), **changes))  # type: ignore[arg-type]
