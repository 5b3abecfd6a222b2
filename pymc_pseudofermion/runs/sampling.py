"""`sample` and `read_checkpoint`."""

import logging
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from functools import partial
from multiprocessing.context import BaseContext
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from pymc.initial_point import StartDict, make_initial_point_fns_per_chain
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import RandomState, get_random_generator

from ..bridge.aliases import Point, Trace
from ..errors import CheckpointError
from ..model.advice import refuse_log_likelihood
from ..model.density import CompiledModel, ModelDensity
from ..model.graph import current_model
from ..model.step import PseudofermionGibbsHMC, parts_of
from ..runtime.checks import check_count, check_flag
from ..runtime.dask_tasks import check_client
from ..runtime.threads import usable_cores
from . import identity
from .checkpoint import Checkpoint
from .driver import drive, tell
from .inference_data import to_trace
from .records import Record
from .stretches import Job
from .trees import Tree
from .workers import choose_workers

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("pymc")


def _checked_step(step: object, model: pm.Model) -> PseudofermionGibbsHMC:
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"{discrete} are discrete, and the state of PyMC's own steps cannot be saved. Sum them "
            "out of the model, or use pm.sample."
        )
    step = PseudofermionGibbsHMC(model=model) if step is None else step
    if not (isinstance(step, PseudofermionGibbsHMC) and step.vars == model.value_vars):
        raise ValueError(
            "`step` must be one PseudofermionGibbsHMC over all the variables of this model. For "
            "other steps, use pm.sample."
        )
    return step


def _starts(
    model: pm.Model,
    compiled: CompiledModel,
    chains: int,
    initvals: StartDict | Sequence[StartDict | None] | None,
    random_seed: RandomState,
) -> tuple[Tree, list[Tree]]:
    """Return a point of the model, and each chain's start. They are those of pm.sample."""
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    starts = []
    for function, rng in zip(
        functions, get_random_generator(random_seed).spawn(chains), strict=True
    ):
        point = function(rng.integers(2**30))
        starts.append(
            {"position": compiled.flat(compiled.place(point)), "rng": rng.bit_generator.state}
        )
    return point, starts


def _start_change(stored: Sequence[Tree], present: Sequence[Tree]) -> str | None:
    for then, now in zip(stored, present, strict=True):
        if str(then["rng"]) != str(now["rng"]):
            return "`random_seed` has changed"
        if not np.allclose(then["position"], now["position"]):
            return "`initvals` have changed"
    return None


def _refuse(store: Checkpoint, change: str | None) -> None:
    if change:
        raise CheckpointError(
            f"{store.folder} holds another run: {change}. Use the model, data and settings that "
            "made it, or a new folder."
        )


def _model_change(run: Tree, model: pm.Model, density: ModelDensity, point: Point) -> str | None:
    return identity.model_change(run["model"], model, density, point, run["starts"][0]["position"])


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 2,
    step: PseudofermionGibbsHMC | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    cores: int | None = None,
    random_seed: RandomState = None,
    initvals: StartDict | Sequence[StartDict | None] | None = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, object] | None = None,
    mp_ctx: BaseContext | str | None = None,
    model: pm.Model | None = None,
) -> Trace:
    """Sample as ``pm.sample(step=PseudofermionGibbsHMC())`` does, resumably or on a cluster.

    One seed gives the same draws as in ``pm.sample``. Ctrl-C returns the draws so far.

    Parameters
    ----------
    draws, tune : int, default 1000
        The iterations of each chain after and during tuning.
    chains : int, default 2
    step : PseudofermionGibbsHMC, optional
        It must cover all the model's variables. The default has the default options.
    checkpoint : path, optional
        A folder in which the run is saved about every ten seconds. If it holds this run already,
        sampling goes on from there, until there are `draws` draws.
    client : distributed.Client, optional
        Run the chains on its workers. They need this package, but no access to the checkpoint.
    cores : int, optional
        The chains that run at once on this machine. The default is one for each core.
    random_seed : int or numpy.random.Generator, optional
        Without one, a resumed run keeps the seed and the starts that it had.
    initvals, progressbar, discard_tuned_samples, compute_convergence_checks, idata_kwargs, mp_ctx
        As in ``pm.sample``. On Apple silicon, with a `KeOpsBackend` on a GPU, and once CUDA has
        started, `mp_ctx` defaults to ``"spawn"``.
    model : pm.Model, optional
        The default is the model of the enclosing ``with`` block.

    Returns
    -------
    InferenceData or DataTree
        The type that ``pm.sample`` returns.

    Raises
    ------
    CheckpointError
        If the folder holds another run, is damaged, is in use, or cannot be written.
    """
    for name, value, least in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        check_count(name, value, least)
    check_count("cores", cores, 1, optional=True)
    check_flag("discard_tuned_samples", discard_tuned_samples)
    check_flag("compute_convergence_checks", compute_convergence_checks)
    if client is not None:
        check_client(client)
    model = current_model(model)
    refuse_log_likelihood(model, idata_kwargs)
    compiled, options, searches = parts_of(_checked_step(step, model))
    store = None if checkpoint is None else Checkpoint(checkpoint)

    def save(urgent: bool) -> None:
        if store is not None and (urgent or store.is_due):
            store.write_chains(run, records)

    with nullcontext() if store is None else store.locked():
        stored = None if store is None else store.read_run()
        if stored is not None:
            variables = identity.in_stored_order(stored["model"], model.value_vars)
            compiled = (
                compiled if variables == model.value_vars else CompiledModel(model, variables)
            )
        point, starts = _starts(model, compiled, chains, initvals, random_seed)
        density = compiled.density(model, point)
        options = options if stored is None else identity.as_begun(stored["settings"], options)
        job = Job(density, options, point, tune, draws, searches)
        settings = identity.describe_settings(options, tune, chains)
        if store is not None and stored is not None:
            _refuse(store, _model_change(stored, model, density, point))
            _refuse(store, identity.settings_change(stored["settings"], settings))
            _refuse(store, None if random_seed is None else _start_change(stored["starts"], starts))
            run, records = stored, store.read_chains(stored)
            _refuse(store, identity.visited_change(records, density, point))
            records = [store.resumable(run, *chain) for chain in enumerate(records)]
            records = [
                job.tuning_again(chain, x) if x.end.iterations and not x.end.progress else x
                for chain, x in enumerate(records)
            ]
            counts = [record.end.iterations for record in records]
            _log.info(f"Resuming after {counts} iterations, and any warm-up that was saved")
        else:
            described = identity.describe_model(model, density, point, starts[0]["position"])
            run = {
                "id": uuid.uuid4().hex,
                "settings": settings,
                "model": described,
                "starts": starts,
            }
            records = [Record.empty(**start) for start in starts]
            if store is not None:
                store.write_run(run)
        try:
            with closing(choose_workers(job, chains, cores, client, mp_ctx)) as workers:
                drive(
                    job,
                    records,
                    workers,
                    searches.threads or usable_cores(),
                    save,
                    bool(progressbar),
                )
        except KeyboardInterrupt:
            if not any(record.end.iterations for record in records):
                raise
            _log.warning("Sampling was interrupted.")
        finally:
            save(True)

    for chain, record in enumerate(records):
        tell(chain, record.summary)
    idata = to_trace(model, run, records, job.point_at, draws, discard_tuned_samples, idata_kwargs)
    if compute_convergence_checks and any(record.end.iterations > tune for record in records):
        log_warnings(run_convergence_checks(idata, model))
    return idata


def read_checkpoint(
    checkpoint: str | os.PathLike[str],
    *,
    discard_tuned_samples: bool = True,
    idata_kwargs: Mapping[str, object] | None = None,
    model: pm.Model | None = None,
) -> Trace:
    """Return the draws in a checkpoint as a trace, be its run finished, running or dead.

    Chains of unequal length are cut to the rectangle with the most draws. If none has finished
    tuning, the trace has the warm-up groups alone. The folder is not changed.

    Parameters
    ----------
    checkpoint : path
        The folder that `sample` was given.
    discard_tuned_samples, idata_kwargs
        As in ``pm.sample``.
    model : pm.Model, optional
        The run's model. The default is that of the enclosing ``with`` block.

    Returns
    -------
    InferenceData or DataTree
    """
    check_flag("discard_tuned_samples", discard_tuned_samples)
    model, store = current_model(model), Checkpoint(checkpoint)
    if (run := store.read_run()) is None:
        raise CheckpointError(f"{store.folder} holds no run. Pass the folder given to `sample`.")
    variables = identity.in_stored_order(run["model"], model.continuous_value_vars)
    point = model.initial_point(0)
    density = CompiledModel(model, variables).density(model, point)
    _refuse(store, _model_change(run, model, density, point))
    records = store.read_chains(run)
    _refuse(store, identity.visited_change(records, density, point))
    if not any(record.end.iterations for record in records):
        raise CheckpointError(f"The run in {store.folder} has saved no iteration yet. Try later.")
    for chain, record in enumerate(records):
        tell(chain, record.summary)
    point_at = partial(density.write, point)
    return to_trace(model, run, records, point_at, None, discard_tuned_samples, idata_kwargs)
