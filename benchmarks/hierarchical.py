"""The hierarchical backend beside the direct product, which is the Numba backend's."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from harness import best_time, isolated, peak_gb, report
from problems import load, model
from pymc.gp import cov
from speed import measure

import pymc_pseudofermion as pf
from pymc_pseudofermion.backends import BACKENDS, Problem, Use
from pymc_pseudofermion.backends.hierarchical.backend import HierarchicalBackend, HierarchicalPlan
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.kernels import translate
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.linalg.work import Work
from pymc_pseudofermion.runtime.threads import thread_limit, usable_cores
from pymc_pseudofermion.systems import KernelValues

QUIET = {"progressbar": False, "random_seed": 1}
#: The posterior's modes for `problems.model` on 100,000 points.
CENTRES = {
    "airs": {"ls": 0.123, "eta": 0.541, "sigma": 0.855},
    "modis": {"ls": 0.0157, "eta": 0.773, "sigma": 0.084},
}
#: The factors on a length scale for which skeletons are shared. The first is the centre.
REGION = 1.0, 0.9, 0.93, 0.96, 0.99, 1.04, 1.07, 1.1


def chordal_matern(x, y, ls):
    def on_sphere(point):
        lon, lat = pt.deg2rad(point[0]), pt.deg2rad(point[1])
        return pt.stack([pt.cos(lat) * pt.cos(lon), pt.cos(lat) * pt.sin(lon), pt.sin(lat)])

    r = 3**0.5 * pt.linalg.norm((on_sphere(x) - on_sphere(y)) / ls)
    return (1 + r) * pt.exp(-r)


def cases(folder, n):
    """Yield a name, the points, the kernel at any length scale, that scale and the noise's sd."""
    years = np.random.default_rng(0).uniform(0, 100, (n, 1))
    yield "series", years, lambda ls: cov.Periodic(1, 1.0, 1.0) * cov.Matern52(1, ls), 10.0, 0.3
    for name, at in CENTRES.items():
        yield name, load(name, n, folder)[0], spatial(at["eta"]), at["ls"], at["sigma"]
    table = pd.read_csv(Path(folder) / "airs_co2_may2003.csv.gz").sample(n, random_state=0)
    X, (ls, eta, sigma) = table[["lon", "lat", "day"]].to_numpy(float), CENTRES["airs"].values()
    yield "airs with time", X, lambda x: eta**2 * cov.Matern32(3, [x, x, 5.0]), 180 * ls, sigma
    yield (
        "airs on the sphere",
        X[:, :2],
        lambda x: eta**2 * pf.PairKernel(2, chordal_matern, x),
        np.pi * ls,
        sigma,
    )


def spatial(eta, kind=cov.Matern32):
    return lambda ls: eta**2 * kind(2, ls)


def problem_of(X, kernel, sigma):
    formula, *tensors = translate(kernel, pt.as_tensor(X))[:3]
    numbers = [tensor.eval(mode="FAST_COMPILE") for tensor in tensors]
    covariance = KernelValues(*numbers, np.full(len(X), sigma**2))
    return Problem(formula, len(X), X, covariance, Accuracy().tol, Use.CHAIN)


def direct_seconds(problem):
    operator = BACKENDS["numba"]().plan(problem).operator(problem.covariance)
    block = np.random.default_rng(0).standard_normal((2, problem.n_points))
    return best_time(lambda: operator.product(block), 2)


def direct_seconds_at_centre(name, X):
    ls, eta, sigma = CENTRES[name].values()
    return direct_seconds(problem_of(X, eta**2 * cov.Matern32(2, ls), sigma))


def shared_plan(X, kernel_at, ls, sigma):
    """Return a plan with skeletons for the lengths around `ls`, as warm-up would make it."""
    problems = [problem_of(X, kernel_at(stretch * ls), sigma) for stretch in REGION]
    plan, start = BACKENDS["hierarchical"]().plan(problems[0]), time.perf_counter()
    plan = plan.within("region", lambda: [problem.covariance for problem in problems])
    return plan, time.perf_counter() - start


def outcome(operator):
    found = operator.compression
    return {"failed_checks": found.failures, "checked": found.error} if found else {}


def products(folder, n):
    """Time two vectors' product, the check at a new θ, and the fit that a run shares."""
    for name, X, kernel_at, ls, sigma in cases(folder, n):
        problem, block = (
            problem_of(X, kernel_at(1.02 * ls), sigma),
            np.cos(np.outer([1, 2], range(n))),
        )
        (plan, fit), direct = shared_plan(X, kernel_at, ls, sigma), direct_seconds(problem)
        operator = plan.operator(problem.covariance)
        row = {"case": name, "direct": direct, "fit": fit} | outcome(operator)
        product = best_time(lambda: operator.product(block), 5)  # noqa: B023
        check = best_time(lambda: plan.operator(problem.covariance).compression, 2)  # noqa: B023
        counted = BACKENDS["numba"]().plan(problem).product_cost / plan.product_cost
        yield row | {
            "product": product,
            "check": check,
            "ahead": direct / product,
            "ahead_with_a_sixth_of_the_check": direct / (product + check / 6),
            "counted": counted,
        }


def energy_error(plan, problem, y):
    """Return the error of ``½ yᵀA⁻¹y + ½ φᵀAφ``, to first order in the matrix's."""
    covariance, operator = problem.covariance, plan.operator(problem.covariance)
    if not (row := outcome(operator)):
        return {"uncompressed": True}
    pattern = KernelOrdering(problem.formula, covariance).all_purpose_pattern()
    solver = plan.system(covariance, pattern).solver(Solving(Accuracy().rough))
    normals = np.random.default_rng(0).standard_normal(len(y))
    block = np.array([solver.solve_block(y[None])[0], solver.draw_pseudofermion(normals)])
    direct = BACKENDS["numba"]().plan(problem).operator(covariance)
    of_data, of_phi = (block * (operator.product(block) - direct.product(block))).sum(axis=1) / 2
    return row | {"energy_error": float(abs(of_phi - of_data))}


def errors(folder, n):
    """Measure the energy's error around the posterior's centre, and with very little noise."""
    for name, kind in (("airs", cov.Matern32), ("airs", cov.ExpQuad), ("modis", cov.Matern32)):
        (X, y), (ls, eta, sigma) = load(name, n, folder), CENTRES[name].values()
        kernel_at, settings = spatial(eta, kind), [(stretch * ls, sigma) for stretch in (1, 2, 0.5)]
        plan, _ = shared_plan(X, kernel_at, ls, sigma)
        for length, noise in [*settings, *[(ls, 1e-3 * eta)] * (name == "modis")]:
            row = {"data": name, "kernel": kind.__name__, "ls": length, "sigma": noise}
            yield row | energy_error(plan, problem_of(X, kernel_at(length), noise), y)


def _whole_run(folder, n, data, draws):
    X, y = load(data, n, folder)
    with model(X, y) as built:
        start = time.perf_counter()
        idata = pm.sample(draws, chains=2, cores=1, step=pf.PseudofermionGibbsHMC(), **QUIET)
    row, stats = measure(idata, built, time.perf_counter() - start), idata.sample_stats
    names = "correction_acceptance", "products", "n_landmarks", "n_neighbors", "uncompressed"
    row |= {name: float(stats[name].mean()) for name in (*names, "tightened")}
    row |= {name: float(idata.posterior[name].mean()) for name in CENTRES[data]}
    row |= {"draw": float(stats["perf_counter_diff"].mean()), "peak_gb": peak_gb()}
    direct = direct_seconds_at_centre(data, X)
    return row | {
        "direct": direct,
        "draw_over": row["draw"] / direct,
        "over": row["seconds"] / direct,
    }


def _growth(n):
    # The field is like MODIS's, over an area that grows with n.
    (ls, eta, sigma), rng = CENTRES["modis"].values(), np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, 2)) * (n / 100_000) ** 0.5
    problem = problem_of(X, spatial(eta)(1.02 * ls), sigma)
    with thread_limit(usable_cores()):
        (plan, fit), covariance = shared_plan(X, spatial(eta), ls, sigma), problem.covariance
    pattern, work = KernelOrdering(problem.formula, covariance).pattern(0, 47), Work()
    solver = plan.system(covariance, pattern).solver(Solving(Accuracy()))
    y = solver.product(solver.draw_pseudofermion(rng.standard_normal(n))[None])[0]
    del solver

    def draw():
        solver, (psi, normals) = (
            plan.system(covariance, pattern).solver(Solving(Accuracy(), work)),
            rng.standard_normal((2, n)),
        )
        solver.run([solver.data_remainder(y), solver.quadratic(psi), solver.inverse_root(normals)])

    with thread_limit(usable_cores()):
        row = {"fit": fit, "seconds": best_time(draw, 2), "peak_gb": peak_gb()}
        work = Work()
        draw()
    return row | {name: getattr(work, name) for name in ("products", "tightened", "uncompressed")}


def growth(_, n):
    """Time the part of a draw that depends on n: the factor, the check and the solves."""
    yield isolated(_growth, n)


class DirectPlan(HierarchicalPlan):
    """Counts its work as the hierarchical plan does, so that warm-up makes the same choices."""

    def operator(self, covariance):
        return BACKENDS["numba"]().plan(self.problem).operator(covariance)


class DirectBackend(HierarchicalBackend):
    def plan(self, problem):
        return DirectPlan(problem, self)


def decisions(folder, n):
    """Compare two chains that differ in their products alone."""
    (X, y), moves = load("modis", n, folder), []
    for backend in ("hierarchical", DirectBackend()):
        with model(X, y, backend=backend):
            step = pf.PseudofermionGibbsHMC(preconditioner=pf.Vecchia(0, 23))
            idata = pm.sample(100, chains=1, step=step, **QUIET)
        stats = idata.sample_stats
        moves.append((np.diff(idata.posterior["ls"][0]) != 0, stats["correction_delta"]))
    (ours, our_delta), (theirs, their_delta) = moves
    largest = float(np.nanmax(np.abs(our_delta - their_delta)))
    yield {"moved": ours.mean(), "same": (ours == theirs).mean(), "largest_gap_in_delta": largest}


def _trace(draws):
    posterior = {name: np.linspace(1, 1.01, draws) * x for name, x in CENTRES["airs"].items()}
    return pd.DataFrame(posterior).rename_axis("draw").to_xarray().expand_dims(chain=[0])


def prediction(folder, n):
    """Time a further draw of the means and sds at n new points."""
    X, y = load("airs", 2 * n, folder)
    seconds = []
    for draws in (1, 1, 3):
        start = time.perf_counter()
        field = pf.predict(_trace(draws), X[n:], model=model(X[:n], y[:n]), **QUIET)
        seconds.append(time.perf_counter() - start)
    draw, direct = (seconds[2] - seconds[1]) / 2, direct_seconds_at_centre("airs", X[:n])
    median, largest = np.quantile(field["sd_error"] / field["sd"], [0.5, 1])
    row = {"first": seconds[1], "draw": draw, "over_direct": draw / direct}
    yield row | {"median_sd_error": median, "largest_sd_error": largest}


def _use(folder, n, name):
    X, y = load("airs", 2 * n, folder)
    idata = xr.DataTree.from_dict({"posterior": _trace(1)})
    uses = {
        "joint draw": lambda: pf.sample_conditional(idata, X[n:], **QUIET),
        "leave one out": lambda: pf.compute_loo_log_likelihood(idata, **QUIET),
        "forward draw": lambda: pm.sample_posterior_predictive(idata, **QUIET),
    }
    with model(X[:n], y[:n]):
        start = time.perf_counter()
        uses[name]()
    return {"use": name, "seconds": time.perf_counter() - start, "peak_gb": peak_gb()}


def uses(folder, n):
    """Time the other uses of one posterior draw, with all of their setting up. Needs PyMC 6."""
    for name in ("joint draw", "leave one out", "forward draw"):
        yield isolated(_use, folder, n, name)


TASKS = {task.__name__: task for task in (products, errors, growth, decisions, prediction, uses)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("task", choices=[*TASKS, "run"])
    parser.add_argument("--set", choices=CENTRES, default="modis", help="the data of a run")
    parser.add_argument("--draws", type=int, default=300, help="for each of a run's two chains")
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000])
    parser.add_argument("--out", help="a file to append the results to")
    args = parser.parse_args()
    with thread_limit(usable_cores()):
        for n in args.sizes:
            if args.task == "run":
                rows = [isolated(_whole_run, args.data, n, args.set, args.draws)]
            else:
                rows = TASKS[args.task](args.data, n)
            for row in rows:
                report({"task": args.task, "n": n, **row}, args.out)
