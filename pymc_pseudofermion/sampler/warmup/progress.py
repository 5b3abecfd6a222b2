"""Reading and changing warm-up's part of a state that has one."""

from collections.abc import Sequence
from dataclasses import replace

from ..modes import Mode
from ..state import ChainState
from ..warmup_state import Study, WarmupState


def progress(state: ChainState) -> WarmupState:
    assert state.warmup is not None
    return state.warmup


def progressed(state: ChainState, **changes: object) -> ChainState:
    return replace(state, warmup=replace(progress(state), **changes))  # type: ignore[arg-type]


def knowing(state: ChainState, **evidence: object) -> ChainState:
    return progressed(state, evidence=replace(progress(state).evidence, **evidence))  # type: ignore[arg-type]


def studied(state: ChainState, results: Sequence[tuple[Mode, Study]]) -> ChainState:
    """Return the state with these modes, and with what is known about each."""
    modes, studies = zip(*results, strict=True)
    return progressed(replace(state, tuning=state.tuning.with_modes(modes)), studies=studies)
