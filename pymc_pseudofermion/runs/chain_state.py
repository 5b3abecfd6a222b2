"""A chain's whole state as a tree of dicts, lists, numbers and arrays, and back.

The keys are part of the checkpoint format. If an attribute is renamed, its key stays; if one is
added, `restore` must give it a default for checkpoints that lack it.
"""

from typing import Any

import numpy as np

from ..geometry.ordering import VecchiaPattern
from ..gp.density import Evaluation, SplitDensity
from ..gp.remainder import Anchor, Field
from ..gp.surrogate import Surrogate
from ..gp.tilt import Tilt
from ..linalg.cg import Work
from ..linalg.nystrom import NystromSketch
from ..sampler.chain import Chain
from ..sampler.moves.independence import Independence
from ..sampler.transitions import Tuning
from ..sampler.warmup.schedule import Adapter, Warmup

Tree = dict[str, Any]

_CHAIN = ("is_tuning", "stuck_for")
_WORK = ("cg_iterations", "products", "failed_solves", "last_failure")
_TOTALS = (
    "divergences",
    "failed_in_tuning",
    "failed_solves",
    "corrections",
    "acceptance_sum",
    "delta_sum",
    "delta_square_sum",
)
_WARMUP = ("n_tries", "n_fits", "nuts_steps", "corrections")
_AVERAGING = ("initial", "target", "largest", "count", "shortfall", "log_average")


def _read(owner: Any, names: tuple[str, ...]) -> Tree:
    return {name: _own(getattr(owner, name)) for name in names}


def _write(owner: Any, names: tuple[str, ...], tree: Tree) -> None:
    for name in names:
        setattr(owner, name, _own(tree[name]))


def _own(value: Any) -> Any:
    # Lists grow in place, and a state must not change once it is taken.
    return list(value) if isinstance(value, list) else value


def _as_tree(named_tuple: Any) -> Tree | None:
    return None if named_tuple is None else named_tuple._asdict()


def _from_tree(kind: Any, tree: Tree | None) -> Any:
    return None if tree is None else kind(**tree)


def _capture_tuning(tuning: Tuning) -> Tree:
    return {
        **_read(tuning, ("proposal", "scale", "step_size")),
        "patterns": [_read(x, ("landmarks", "sets")) for x in tuning.surrogate.patterns],
        "tilt": _as_tree(tuning.surrogate.tilt),
        "independence": _as_tree(tuning.independence),
    }


def restore_surrogate(target: SplitDensity, work: Work, tree: Tree) -> Surrogate:
    """Return the surrogate in a state's ``tuning``."""
    patterns = [VecchiaPattern(**pattern) for pattern in tree["patterns"]]
    return Surrogate(target, patterns, work, _from_tree(Tilt, tree["tilt"]))


def _restore_tuning(chain: Chain, tree: Tree) -> Tuning:
    surrogate = restore_surrogate(chain.target, chain.work, tree)
    independence = _from_tree(Independence, tree["independence"])
    return Tuning(tree["proposal"], surrogate, tree["scale"], tree["step_size"], independence)


def _capture_warmup(warmup: Warmup) -> Tree:
    window = warmup.adapter.window
    return {
        **_read(warmup, _WARMUP),
        "count": warmup.adapter.count,
        "averaging": _read(warmup.adapter.averaging, _AVERAGING),
        "positions": np.array([state.position for state in window]),
        "logps": np.array([state.logp for state in window]),
        "has_gradient": np.array([state.gradient is not None for state in window]),
        "gradients": np.array([state.gradient for state in window if state.gradient is not None]),
    }


def _restore_warmup(warmup: Warmup, tuning: Tuning, tree: Tree) -> None:
    _write(warmup, _WARMUP, tree)
    adapter = Adapter(warmup.n_tune, tuning.step_size, warmup.options.target_accept)
    _write(adapter.averaging, _AVERAGING, tree["averaging"])
    gradients = iter(tree["gradients"])
    rows = zip(tree["positions"], tree["logps"], tree["has_gradient"], strict=True)
    adapter.window = [
        Evaluation(x, float(y), next(gradients) if has else None) for x, y, has in rows
    ]
    adapter.count, warmup.adapter, warmup.tuning = tree["count"], adapter, tuning


def _devices(chain: Chain, tuning: Tuning) -> list[Any]:
    terms = zip(chain.target.terms, tuning.surrogate.patterns, strict=True)
    return [term.backend_for(len(pattern.sets)).vector_device() for term, pattern in terms]


def _capture_kernel(chain: Chain, tuning: Tuning) -> Tree:
    kernel = chain.kernel
    # What was computed for an earlier surrogate is never used again.
    is_current = kernel.surrogate is tuning.surrogate
    anchor = kernel.anchor if is_current else None
    fields = zip(_devices(chain, tuning), (anchor and anchor.fields) or [], strict=False)
    return {
        "state": _as_tree(kernel.state if is_current else None),
        "marginal": _as_tree(kernel.marginal),
        "remainder": None if anchor is None else anchor.remainder,
        "fields": [{"psi": device.get(psi), "energy": energy} for device, (psi, energy) in fields],
        "sketches": [_as_tree(sketch) for sketch in kernel.forces.sketches],
        "sketch_age": kernel.forces.sketch_age,
    }


def _restore_kernel(chain: Chain, tuning: Tuning, tree: Tree) -> None:
    kernel = chain.kernel
    kernel.surrogate, kernel.state = tuning.surrogate, _from_tree(Evaluation, tree["state"])
    kernel.marginal = _from_tree(Evaluation, tree["marginal"])
    if tree["remainder"] is not None:
        stored = zip(_devices(chain, tuning), tree["fields"], strict=False)
        fields = [Field(device.put(field["psi"]), field["energy"]) for device, field in stored]
        kernel.anchor = Anchor([], tree["remainder"], fields or None)
    kernel.forces.sketches = [NystromSketch(**sketch) for sketch in tree["sketches"]]
    kernel.forces.sketch_age = tree["sketch_age"]


def capture(chain: Chain) -> Tree:
    """Return the state of a chain that has made at least one iteration, but for its generator."""
    tuning = chain.tuning if chain.warmup is None else chain.warmup.tuning
    assert tuning is not None
    return {
        **_read(chain, _CHAIN),
        "work": _read(chain.work, _WORK),
        "totals": _read(chain.totals, _TOTALS),
        "tuning": _capture_tuning(tuning),
        "warmup": None if chain.warmup is None else _capture_warmup(chain.warmup),
        "kernel": _capture_kernel(chain, tuning),
    }


def restore(chain: Chain, tree: Tree) -> None:
    """Put a new chain into the state that `capture` returned."""
    chain.started, tuning = True, _restore_tuning(chain, tree["tuning"])
    _write(chain, _CHAIN, tree)
    _write(chain.work, _WORK, tree["work"])
    _write(chain.totals, _TOTALS, tree["totals"])
    if chain.warmup is None or tree["warmup"] is None:
        chain.warmup, chain.tuning = None, tuning
    else:
        _restore_warmup(chain.warmup, tuning, tree["warmup"])
    _restore_kernel(chain, tuning, tree["kernel"])
