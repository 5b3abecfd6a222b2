"""Reading a chain's file of format 1, which held its draws too, and had no fingerprints."""

from functools import partial

import numpy as np

from ..geometry.pattern import VecchiaPattern
from ..gp.density import PlannedDensity, SplitDensity
from ..gp.surrogate import Guide, Surrogate
from ..gp.tilt import Tilt
from ..linalg.solvers import Accuracy
from ..linalg.work import Work
from .records import Bookmark, Draws, Record
from .trees import Tree

# Far above another machine's rounding of a log density, even where the noise is tiny.
_LOGP_TOLERANCE, _LOGP_TOLERANCE_PER_POINT = 0.1, 1e-4


def _has_its_density(state: Tree, position: np.ndarray, density: SplitDensity) -> bool:
    """Say whether the chain's surrogate still has the last log density that it had."""
    tuning, last = state["tuning"], state["kernel"]["state"]
    # It may also be from another position, and from an earlier surrogate.
    if last is None or not np.array_equal(last["position"], position):
        return True
    tilts = (Tilt(**tuning["tilt"]),) if tuning["tilt"] else ()
    guide = Guide(tuple(VecchiaPattern(**pattern) for pattern in tuning["patterns"]), tilts)
    plans = [gp.plan(None, Accuracy().tol) for gp in density.gps]
    with np.errstate(all="ignore"):
        logp = Surrogate(PlannedDensity(density, plans, Work()), guide).logp(position)
    n_points = sum(gp.n_points for gp in density.gps)
    return bool(abs(logp - last["logp"]) <= _LOGP_TOLERANCE + _LOGP_TOLERANCE_PER_POINT * n_points)


def read_chain(tree: Tree) -> Record:
    end, record = tree["end"], tree["record"]
    return Record(
        Bookmark(end["iterations"], end["position"], end["rng"]),
        (Draws.from_columns(record["positions"], record["stats"]),),
        record["messages"],
        record["summary"],
        recognises=partial(_has_its_density, end["state"], end["position"]),
    )
