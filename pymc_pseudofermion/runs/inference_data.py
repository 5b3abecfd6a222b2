"""From the chains' records to the trace that pm.sample would return."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace

from ..bridge.aliases import Point, Trace
from ..bridge.pymc_internals import complete_report
from ..model.checksums import NAMES
from .records import RECORDED, Record
from .trees import Tree

_log = logging.getLogger("pymc")


def _rectangle(lengths: Sequence[int], tune: int) -> tuple[list[int], int]:
    """Choose the chains and their common length that keep the most draws."""
    skipped = tune if max(lengths) > tune else 0
    length = max(sorted(lengths), key=lambda x: (x - skipped) * sum(y >= x for y in lengths))
    return [chain for chain, own in enumerate(lengths) if own >= length], length


def to_trace(
    model: pm.Model,
    run: Tree,
    records: Sequence[Record],
    point_at: Callable[[np.ndarray], Point],
    most_draws: int | None,
    discard_tuned_samples: bool,
    idata_kwargs: Mapping[str, object] | None,
) -> Trace:
    """Convert records of which at least one has an iteration."""
    tune, lengths = run["settings"]["tune"], [record.end.iterations for record in records]
    lengths = lengths if most_draws is None else [min(x, tune + most_draws) for x in lengths]
    chains, length = _rectangle(lengths, tune)
    if length <= tune:
        _log.warning("No chain has a draw after tuning, so the trace has the warm-up groups alone.")
    if min(lengths) < max(lengths):
        skipped, unit = (tune, "draws") if length > tune else (0, "iterations")
        _log.warning(
            f"The chains have {[max(0, x - skipped) for x in lengths]} {unit}. The trace has the "
            f"first {length - skipped} of the chains {chains}, which it numbers from 0."
        )
    first = tune if discard_tuned_samples and length > tune else 0
    # The first draws of a run that was stored with checksums may have nothing else to go by.
    sums = {name: run["model"][name] for name in NAMES if name in run["model"]}
    dtypes = {name: RECORDED[name].type for name in RECORDED.names or ()}
    dtypes |= dict.fromkeys(sums, np.float64)
    traces: list[NDArray] = []
    for chain in chains:
        draws, names = records[chain].draws, ("fn", "var_shapes", "var_dtypes")
        compiled = {name: getattr(traces[0], name) for name in names} if traces else {}
        trace = NDArray(model=model, test_point=point_at(draws.positions[-1]), **compiled)
        trace.setup(length - first, chain, [dtypes])
        for index in range(first, length):
            stats = dict(zip(dtypes, (*draws.stats[index].item(), *sums.values()), strict=True))
            trace.record(point_at(draws.positions[index]), [stats], in_warmup=index < tune)
        traces.append(trace)
    whole = MultiTrace(traces)
    # A run may have had breaks, so its time is that of its slowest chain's iterations.
    seconds = max(float(records[x].draws.stats["perf_counter_diff"][:length].sum()) for x in chains)
    complete_report(whole, min(tune, length), max(0, length - tune), seconds)
    settings = {"save_warmup": first < tune, **(idata_kwargs or {})}
    return pm.to_inference_data(whole, model=model, **settings)
