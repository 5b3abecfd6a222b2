"""The paper's first experiment: its three samplers on ten points, against quadrature."""

import argparse
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.integrate import cumulative_trapezoid

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, Nystrom, PseudofermionGibbsHMC

X, Y, NOISE_VARIANCE = np.arange(10) / 5 - 1, np.ones(10), 0.1
GRID = np.linspace(-3, 3, 100)
# Each proposal's step size, and its integrator steps for each draw.
SAMPLERS = {"random_walk": (0.25, 1), "leapfrog": (0.4, 3), "implicit": (0.15, 3)}


def quadrature():
    """Return the two marginal CDFs on the grid, and the two means."""
    scales = np.exp(GRID[:, None, None] + GRID[:, None] * X)
    kernels = scales[..., None] * scales[..., None, :] * np.exp(-((X[:, None] - X) ** 2))
    matrices = kernels + NOISE_VARIANCE * np.eye(10)
    logp = -0.5 * (np.linalg.solve(matrices, Y) @ Y + np.linalg.slogdet(matrices)[1])
    marginals = np.array([np.exp(logp).sum(axis=axis) for axis in (1, 0)])
    cdfs = cumulative_trapezoid(marginals, initial=0)
    return cdfs / cdfs[:, -1:], marginals @ GRID / marginals.sum(axis=1)


def run(proposal, chains, integrator_steps):
    step_size, steps_per_draw = SAMPLERS[proposal]
    with pm.Model():
        theta = pm.Flat("theta", shape=2)
        kernel = ChebyshevScale(1, pm.gp.cov.ExpQuad(1, np.sqrt(0.5)), theta, domain=(-1, 1))
        GPHyperPrior("y", X, kernel, np.sqrt(NOISE_VARIANCE), observed=Y)
        step = PseudofermionGibbsHMC(
            proposal=proposal,
            step_size=step_size,
            adapt=False,
            preconditioner=Nystrom(rank=5, refresh_every=2),
            n_poles=15,
        )
        return pm.sample(
            integrator_steps // steps_per_draw,
            tune=0,
            chains=chains,
            cores=min(chains, os.cpu_count()),
            step=step,
            initvals={"theta": np.full(2, 0.01)},
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )


def errors(draws, cdfs, means):
    """Return the errors of both CDFs and both means, from the second half of `draws`."""
    window = draws[:, draws.shape[1] // 2 :].reshape(-1, 2).T
    empirical = (window[..., None] <= GRID).mean(axis=1)
    return *np.abs(empirical - cdfs).max(axis=1), *np.abs(window.mean(axis=1) - means)


def summarise(proposal, idata, reference):
    draws, stats = idata.posterior["theta"].values, idata.sample_stats
    ess = np.array([float(az.ess(draws[..., index], method="mean")) for index in (0, 1)])
    final = np.round(errors(draws, *reference), 3)
    print(
        f"{proposal}: acceptance {float(stats['acceptance_rate'].mean()):.2f}, "
        f"failed steps {int(stats['failed_solves'].sum())}, "
        f"CDF errors {final[:2]}, errors of the means {final[2:]}, "
        f"autocorrelation times {np.round(draws[..., 0].size / ess, 1)}, "
        f"seconds per independent draw {np.round(float(stats['perf_counter_diff'].sum()) / ess, 3)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="500 chains of 15,000 steps")
    parser.add_argument("--steps", type=int, default=3000, help="for each of two chains")
    parser.add_argument("--plot", default="verification.png")
    args = parser.parse_args()
    chains, integrator_steps = (500, 15_000) if args.full else (2, args.steps)

    reference = quadrature()
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.3), sharey=True, layout="constrained")
    for proposal, (_, steps_per_draw) in SAMPLERS.items():
        idata = run(proposal, chains, integrator_steps)
        summarise(proposal, idata, reference)
        draws = idata.posterior["theta"].values
        lengths = np.geomspace(20, draws.shape[1], 25).astype(int)
        curves = np.transpose([errors(draws[:, :length], *reference) for length in lengths])
        for axes, curve in zip(panels, curves, strict=True):
            axes.loglog(steps_per_draw * lengths, curve, label=proposal)
    titles = ["CDF of θ₀", "CDF of θ₁", "Mean of θ₀", "Mean of θ₁"]
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="integrator steps for each chain")
    panels[0].set_ylabel("error against quadrature")
    panels[0].legend(frameon=False)
    figure.savefig(args.plot, dpi=80)
