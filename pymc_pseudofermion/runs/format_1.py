"""Reading a chain's file of format 1, which held its draws and warm-up's counters too."""

import math

from ..geometry.pattern import VecchiaPattern
from ..gp.density import Evaluation, Place
from ..gp.remainder import Anchor, Field
from ..gp.surrogate import Guide
from ..gp.tilt import Tilt
from ..linalg.nystrom import NystromSketch
from ..runtime.unsaved import Unsaved
from ..sampler.state import ChainState, Sketches, Totals, Tuning
from .records import Bookmark, Draws, Record
from .trees import Tree, to_tree


def _tuning(tree: Tree, warmup: Tree | None) -> Tuning:
    """Return the tuning as it was or, from within warm-up, as it would have ended there."""
    step_size = tree["step_size"]
    if warmup is not None:
        search = warmup["averaging"]
        step_size = math.exp(search["log_average"]) if search["count"] >= 5 else search["initial"]
    patterns = tuple(VecchiaPattern(**pattern) for pattern in tree["patterns"])
    guide = Guide(patterns, tree["tilt"] and Tilt(**tree["tilt"]))
    return Tuning(tree["proposal"], guide, tree["scale"], step_size)


def _state(tree: Tree, place: Place, start: Place) -> ChainState:
    kernel = tree["kernel"]
    state = ChainState(
        place=place,
        planned_at=start,
        tuning=_tuning(tree["tuning"], tree["warmup"]),
        sketches=Sketches(
            tuple(NystromSketch(**x) for x in kernel["sketches"]), kernel["sketch_age"]
        ),
        totals=Totals(**tree["totals"], last_failure=tree["work"]["last_failure"]),
        stuck_for=tree["stuck_for"],
    )

    def if_here(known: Tree | None) -> Evaluation | None:
        # Format 1 also kept what had been computed at another position.
        is_here = known is not None and (known["position"] == place.position).all()
        return Evaluation(**known) if known and is_here else None

    surrogate, anchor = if_here(kernel["state"]), None
    if surrogate is not None and kernel["remainder"] is not None:
        anchor = Anchor(kernel["remainder"], tuple(Field(**x) for x in kernel["fields"]), Unsaved())
    return state.remembering(surrogate=surrogate, anchor=anchor)


def read_chain(tree: Tree, start: Bookmark) -> Record:
    """Return the record in a file's tree, for the chain that began at `start`."""
    end, record = tree["end"], tree["record"]
    state = _state(end["state"], Place(end["position"]), Place(start.position))
    return Record(
        Bookmark(end["iterations"], end["position"], end["rng"], to_tree(state)),
        (Draws.from_columns(record["positions"], record["stats"]),),
        record["messages"],
        record["summary"],
    )
