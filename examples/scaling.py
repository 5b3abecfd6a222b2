"""The paper's second experiment: time per step against N and against the hyperparameters' count.

Everything runs on one thread, so that products and Cholesky factors are compared fairly.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, PseudofermionGibbsHMC

PROPOSALS = {"random_walk": "C0", "leapfrog": "C1", "implicit": "C2"}
QUICK = {
    "sizes": [400, 800, 1600, 3200],
    "largest": {"pseudofermion": 3200, "exact": 3200, "implicit": 1600},
    "orders": {1: [2, 8, 64], 2: [2, 4, 8], 3: [2, 3, 4]},
    "timed_steps": 2,
    "steps": {"random_walk": 40, "leapfrog": 15, "implicit": 3},
}
FULL = {
    "sizes": [1000, 2000, 4000, 8000, 16_000, 32_000, 64_000],
    "largest": {"pseudofermion": 64_000, "exact": 16_000, "implicit": 16_000},
    "orders": {1: [2, 4, 8, 16, 32, 64], 2: [2, 3, 4, 6, 8], 3: [2, 3, 4, 5]},
    "timed_steps": 200,
    "steps": dict.fromkeys(PROPOSALS, 200),
}


def data(n, d):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, d))
    y = np.cos(X).prod(axis=1) + 0.1 * rng.standard_normal(n)
    # The kernel narrows as N grows, which keeps the condition number level.
    return {"X": X, "Y": y, "ls": np.sqrt((n / 1e4) ** (-2 / d) / 2)}


def make_step(d, order, proposal, determinant="pseudofermion"):
    with pm.Model() as model:
        X, y, ls = (pm.Data(name, value) for name, value in data(1500, d).items())
        theta = pm.Flat("theta", shape=(order,) * d)
        kernel = ChebyshevScale(d, pm.gp.cov.ExpQuad(d, ls), theta, domain=(-1, 1))
        GPHyperPrior("y", X, kernel, np.sqrt(0.1), observed=y)
        options = {"step_size": 0.01, "adapt": False, "preconditioner": "none", "threads": 1}
        step = PseudofermionGibbsHMC(proposal=proposal, determinant=determinant, **options)
    return model, step


def measure(model, step, count):
    """Return the median seconds and the mean acceptance of `count` steps from the paper's start."""
    settings = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    start = {"theta": np.full(model["theta"].type.shape, 0.01)}
    idata = pm.sample(count, tune=1, chains=1, step=step, initvals=start, model=model, **settings)
    stats = idata.sample_stats
    return float(stats["perf_counter_diff"].median()), float(stats["acceptance_rate"].mean())


def against_points(d, plan, axes):
    for determinant, style in (("pseudofermion", "o-"), ("exact", "s--")):
        for proposal, colour in PROPOSALS.items():
            if (proposal, determinant) == ("implicit", "exact"):
                continue
            model, step = make_step(d, 2, proposal, determinant)
            largest = plan["largest"][proposal if proposal == "implicit" else determinant]
            sizes, seconds = [n for n in plan["sizes"] if n <= largest], []
            for n in sizes:
                pm.set_data(data(n, d), model=model)
                seconds.append(measure(model, step, plan["timed_steps"])[0])
            # The smallest sizes time Python more than arithmetic.
            exponent = np.polyfit(np.log(sizes[-3:]), np.log(seconds[-3:]), 1)[0]
            name = f"{proposal}, {determinant}"
            print(f"d={d} {name}: exponent {exponent:.2f}, seconds {np.round(seconds, 3)}")
            axes.loglog(sizes, seconds, style, color=colour, label=name)
    axes.set(title=f"d = {d}", xlabel="N", ylabel="seconds per step")
    axes.set_xticks(plan["sizes"], plan["sizes"])
    axes.set_xticks([], minor=True)


def against_hyperparameters(d, plan, time_axes, acceptance_axes):
    orders = plan["orders"][d]
    counts = np.array(orders) ** d
    for proposal, colour in PROPOSALS.items():
        steps = plan["steps"][proposal]
        seconds, rates = np.transpose([measure(*make_step(d, o, proposal), steps) for o in orders])
        print(
            f"d={d} {proposal}, {counts}: seconds {seconds.round(3)}, acceptance {rates.round(2)}"
        )
        time_axes.loglog(counts, seconds, "o-", color=colour)
        acceptance_axes.semilogx(counts, rates, "o-", color=colour)
    time_axes.set(xlabel="hyperparameters", ylabel="seconds per step, N = 1,500")
    acceptance_axes.set(xlabel="hyperparameters", ylabel="acceptance", ylim=(0, 1.05))
    for axes in (time_axes, acceptance_axes):
        axes.set_xticks(counts, counts)
        axes.set_xticks([], minor=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="200 steps, up to N = 64,000")
    parser.add_argument("--plot", default="scaling.png")
    args = parser.parse_args()

    figure, panels = plt.subplots(3, 3, figsize=(12, 9), sharey="row", layout="constrained")
    for d, column in enumerate(panels.T, start=1):
        against_points(d, FULL if args.full else QUICK, column[0])
        against_hyperparameters(d, FULL if args.full else QUICK, *column[1:])
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(args.plot, dpi=80)
