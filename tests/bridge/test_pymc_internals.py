"""Each test fails if PyMC changes a private name that `pymc_internals` uses."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.backends.base import MultiTrace
from pymc.distributions.distribution import support_point
from pymc.step_methods.compound import BlockedStep

from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC
from pymc_pseudofermion.bridge import pymc_internals
from tests.support.problems import trace_of

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]


ADVICE = "PyMC has changed; update pymc_pseudofermion/pymc_internals.py"


def test_factors_of_sums_and_products():
    kernel = pm.gp.cov.ExpQuad(1, 1.0)
    assert pymc_internals.factors_of(kernel * 2.0) == [kernel, 2.0], ADVICE


def test_progress_bar_reads_only_statistics_that_the_step_has():
    for name in ("_progressbar_config", "_make_progressbar_update_functions"):
        assert hasattr(BlockedStep, name), ADVICE
    [update] = PseudofermionGibbsHMC._make_progressbar_update_functions()
    shown = update(dict.fromkeys(PseudofermionGibbsHMC.stats_dtypes_shapes, 1))
    assert set(PseudofermionGibbsHMC._progressbar_config()[1]) <= set(shown), ADVICE


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_logp_support_point_and_numba_rule_are_registered():
    rv = GPHyperPrior.dist(np.zeros(1), pm.gp.cov.ExpQuad(1, 1.0), 1.0, mean_func=3.0)
    value = rv.type()
    logp = pytensor.function([value], pm.logp(rv, value), mode="NUMBA")
    assert logp(np.array([3.0])) == pytest.approx(-0.5 * np.log(4 * np.pi)), ADVICE
    assert support_point(rv).eval(mode="FAST_COMPILE") == [3.0], ADVICE


class Spy(BlockedStep):
    stats_dtypes_shapes = {"planned_tune": (int, []), "planned_draws": (int, [])}  # noqa: RUF012

    def __init__(self, vars):
        self.vars = vars

    def set_rng(self, rng):
        self.plan = pymc_internals.planned_iterations() or (-1, -1)

    def setup_chain(self, rng, tune, draws):
        self.plan = tune, draws

    def step(self, point):
        return dict(point), [dict(zip(self.stats_dtypes_shapes, self.plan, strict=True))]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_step_learns_the_length_of_the_run(cores):
    with pm.Model() as model:
        pm.Normal("x")
        settings = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(3, tune=7, chains=2, cores=cores, step=Spy(model.value_vars), **settings)
    assert np.all(idata.sample_stats["planned_tune"] == 7), ADVICE
    assert np.all(idata.sample_stats["planned_draws"] == 3), ADVICE


def test_later_variables_have_larger_serial_numbers():
    first = pt.scalar()
    assert pymc_internals.serial_number(first) < pymc_internals.serial_number(first + 1), ADVICE


def test_a_draw_can_see_the_call_of_sample_posterior_predictive():
    calls = []

    def spy(rng, size):
        call = pymc_internals.running_call(pm.sample_posterior_predictive)
        calls.append((dict(call.variables), call.is_new("spying")))
        return 0.0

    with pm.Model() as model:
        pm.Normal("x")
        pm.CustomDist("y", random=spy, observed=0.0)
        trace = trace_of({"x": np.zeros((1, 3))})
        options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        pm.sample_posterior_predictive(trace, var_names=["y"], predictions=True, **options)
    assert [is_new for _, is_new in calls] == [True, False, False], ADVICE
    seen = calls[0][0]
    assert seen["model"] is model and seen["idata"] is trace and seen["predictions"], ADVICE


def test_a_trace_learns_how_many_iterations_were_tuning():
    trace = MultiTrace([])
    pymc_internals.complete_report(trace, 3, 4, 0.5)
    assert (trace.report.n_tune, trace.report.n_draws, trace.report.t_sampling) == (3, 4, 0.5), (
        ADVICE
    )


def test_data_remember_the_type_that_pymc_handed_over():
    with pm.Model() as model:
        pymc_internals.remember_what_is_set(data := pm.Data("x", np.zeros(2)))
        pm.set_data({"x": np.arange(2)})
    for variable in (data, model.copy()["x"]):
        assert pymc_internals.last_given(variable).dtype == np.int32, ADVICE
        assert variable.get_value().dtype == np.float64
    pm.set_data({"x": np.ones(2)}, model=model)
    assert pymc_internals.last_given(data).dtype == np.float64, ADVICE
