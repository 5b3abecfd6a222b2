"""A trace or a checkpoint of another model is noticed, and one of an earlier release opens."""

import json
import shutil

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pymc_pseudofermion as pf
from pymc_pseudofermion.bridge.trace_groups import group, set_group
from pymc_pseudofermion.model.fingerprints import NAMES
from tests.support.paths import ROOT
from tests.support.problems import SINE, sample, trace_of
from tests.support.stored_models import STORED_MODELS, in_tiny_units

pytestmark = pytest.mark.interpreted


x, y = SINE
HERE, YEAR = ROOT / "tests", 3.15e7
QUIET = {"progressbar": False}
SHORT = {"tune": 0, "chains": 1, "random_seed": 1, "compute_convergence_checks": False, **QUIET}


def in_unix_seconds(kind):
    with pm.Model() as model:
        kernel = kind(1, pm.LogNormal("ls", np.log(YEAR / 6), 0.3))
        pf.GPHyperPrior("y", 1.7e9 + x * YEAR / 6, kernel, 0.2, observed=y)
    return model


@pytest.mark.parametrize(
    ("make", "then", "now"),
    [(in_unix_seconds, pm.gp.cov.Matern32, pm.gp.cov.ExpQuad), (in_tiny_units, 1, 20)],
)
def test_another_kernel_is_refused_in_extreme_units(tmp_path, make, then, now):
    idata = pf.sample(4, checkpoint=tmp_path, model=make(then), **SHORT)
    with pytest.raises(pf.CheckpointError, match="kernel, noise or mean has changed"):
        pf.sample(8, checkpoint=tmp_path, model=make(now), **SHORT)
    with pytest.raises(ValueError, match="kernel, noise or mean has changed"):
        pf.predict(idata, x, model=make(now))


def test_a_variable_may_be_added_but_not_fixed():
    idata = sample(in_tiny_units(1), 3, 0, chains=1)
    with pytest.raises(ValueError, match="does not belong to this model"):
        pf.predict(idata, x, model=pm.do(in_tiny_units(1), {"eta": 2.0}))
    with in_tiny_units(1):
        result = pf.predict(idata, [20.0], mean=pm.Normal("unseen", 5, 1e-3), **QUIET)
    assert_allclose(result["mean"], 5, atol=1e-3)


def test_a_trace_may_be_cut_renumbered_or_edited():
    idata = sample(in_tiny_units(1), 20, 0)
    cut = idata.isel(draw=[13], chain=[1])
    renumbered = idata.copy()
    later = group(idata, "posterior").isel(draw=slice(5, None, 4))
    set_group(renumbered, "posterior", later.assign_coords(draw=range(4)))
    for trace in (cut, renumbered):
        pf.predict(trace, x, model=in_tiny_units(1), **QUIET)
        with pytest.raises(ValueError, match="namely the kernel"):
            pf.predict(trace, x, model=in_tiny_units(20))
    idata.posterior["ls"].values[:] = 1.0
    with pytest.raises(ValueError, match=r"draws were edited.*`posterior` group alone"):
        pf.predict(idata, x, model=in_tiny_units(1))
    assert np.isfinite(pf.predict(idata.posterior, x, model=in_tiny_units(1), **QUIET)["sd"]).all()


@pytest.mark.filterwarnings("ignore:.*left to another step")
@pytest.mark.parametrize("order", [1, -1])
def test_a_change_is_noticed_beside_another_step(order):
    with in_tiny_units(1) as model:
        steps = [pf.PseudofermionGibbsHMC([model["ls"]]), pm.Slice([model["eta"]])]
    idata = sample(model, 6, 0, chains=1, step=steps[::order])
    pf.predict(idata, x, model=model, **QUIET)
    with pytest.raises(ValueError, match="namely the kernel"):
        pf.predict(idata, x, model=in_tiny_units(20))


def test_a_small_summand_beside_a_large_one_counts():
    def build(short):
        with pm.Model() as model:
            kernel = 1e6 * pm.gp.cov.ExpQuad(1, 50.0) + pm.gp.cov.Matern32(1, short)
            pf.GPHyperPrior("y", x, kernel, pm.LogNormal("sigma"), observed=y)
        return model

    with pytest.raises(ValueError, match="kernel, noise or mean has changed"):
        pf.predict(sample(build(0.5), 2, 0, chains=1, adapt=False), x, model=build(0.505))


def test_a_changed_prior_is_refused_where_another_likelihood_reads_data():
    def build(spread):
        with in_tiny_units(1) as model:
            level = pm.Normal("level", 0, spread)
            pm.Normal("other", level * pm.Data("z", np.ones(3)), observed=np.ones(3))
        return model

    idata = sample(build(1), 2, 0, chains=1, adapt=False)
    with pytest.raises(ValueError, match=r"a prior.* has changed"):
        pf.predict(idata, x, model=build(2))


def sine_model(kind=pm.gp.cov.Matern32, inputs=x, prior=0.3, noise=0.2):
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * kind(1, pm.LogNormal("ls", 0, prior))
        pf.GPHyperPrior("y", inputs, kernel, noise, observed=y)
    return model


CHANGES = [{"kind": pm.gp.cov.Matern52}, {"inputs": 10 * x}, {"prior": 0.5}, {"noise": 0.25}]


def assert_knows_its_model(idata):
    pf.predict(idata, x, draws=2, model=sine_model(), **QUIET)
    for change in CHANGES:
        with pytest.raises(ValueError, match="does not belong to this model"):
            pf.predict(idata, x, model=sine_model(**change))


@pytest.mark.skipif(pm.__version__.startswith("5"), reason="its ZarrTrace needs an old numcodecs")
def test_a_zarr_trace_is_checked_and_plotted():
    from pymc.backends.zarr import ZarrTrace

    idata = sample(sine_model(), 6, 2, sampling={"trace": ZarrTrace()})
    assert "sampler_0__cg_iterations" in idata.sample_stats
    assert_knows_its_model(idata)
    axes = pf.plot_health(idata, axes=Figure().subplots(1, 3))
    assert axes[0].lines[0].get_ydata().min() > 0


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_another_samplers_trace_is_checked_by_its_log_density(sampler):
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}} if sampler == "pymc" else {}
    pytest.importorskip(sampler)
    with sine_model():
        idata = pm.sample(8, **SHORT | {"tune": 10}, nuts_sampler=sampler, **options)
    assert_knows_its_model(idata)
    later = group(idata, "posterior").isel(draw=slice(3, None))
    set_group(idata, "posterior", later.assign_coords(draw=range(5)))
    assert_knows_its_model(idata)


def test_one_point_that_moves_far_from_all_others_is_noticed():
    inputs = np.arange(24.0) * 50
    idata = sample(sine_model(pm.gp.cov.ExpQuad, inputs), 2, 0, chains=1, adapt=False)
    for moved in (inputs + (np.arange(24) == 11), inputs + 1):
        with pytest.raises(ValueError, match="X or y has changed"):
            pf.predict(idata, x, model=sine_model(pm.gp.cov.ExpQuad, moved))


def test_a_step_does_not_ignore_what_the_model_gains():
    with in_tiny_units(1) as model:
        step = pf.PseudofermionGibbsHMC()
        pm.Potential("penalty", -model["ls"])
        for run in (pm.sample, pf.sample):
            with pytest.raises(ValueError, match=r"has gained \['penalty'\]"):
                run(2, step=step, **SHORT)


def stored_trace(path, name):
    groups = json.loads((HERE / "traces" / path).read_text())[name]
    trace = trace_of({key: np.array(values) for key, values in groups["posterior"].items()})
    stats = {key: (("chain", "draw"), values) for key, values in groups["sample_stats"].items()}
    set_group(trace, "sample_stats", xr.Dataset(stats))
    return trace, groups["mean"]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", STORED_MODELS)
@pytest.mark.parametrize("path", ["checksums.json", "fingerprints.json"])
@pytest.mark.lowest
def test_stored_traces_open_with_their_model_alone(path, name):
    trace, mean = stored_trace(path, name)
    assert (NAMES[0] in trace.sample_stats) == (path == "fingerprints.json")
    result = pf.predict(trace, [1.1, 4.3], model=STORED_MODELS[name](y), **QUIET)
    assert_allclose(result["mean"], mean, rtol=1e-8)
    with pytest.raises(ValueError, match="X or y has changed"):
        pf.predict(trace, [1.1, 4.3], model=STORED_MODELS[name](y + 0.01))


def test_a_checkpoint_without_fingerprints_refuses_another_kernel_too(tmp_path):
    folder = shutil.copytree(HERE / "checkpoints/format-1-tiny-units", tmp_path / "run")
    with pytest.raises(pf.CheckpointError, match="kernel, noise or mean has changed"):
        pf.sample(8, checkpoint=folder, model=in_tiny_units(20), **SHORT)
    idata = pf.sample(8, checkpoint=folder, model=in_tiny_units(1), **SHORT)
    assert np.isnan(idata.sample_stats[NAMES[0]][0]).values.tolist() == [True] * 4 + [False] * 4
    pf.predict(idata, x, model=in_tiny_units(1), **QUIET)
    with pytest.raises(ValueError, match="namely the kernel"):
        pf.predict(idata, x, model=in_tiny_units(20))
