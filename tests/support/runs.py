"""Short runs of `sample`, and their comparison."""

from numpy.testing import assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.runs.stretches import Job
from tests.support.problems import NAMES

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def run(folder, step, model, draws=20, **options):
    settings = {"tune": 30, "cores": 1, "random_seed": 1, **QUIET, **options}
    return pf.sample(draws, step=step, checkpoint=folder, model=model, **settings)


def assert_same(one, other, count=None):
    for name in NAMES:
        assert_array_equal(one.posterior[name], other.posterior[name][:, :count])
    for name in ("energy", "products", "step_size", "correction_spread", "fingerprint_data"):
        assert_array_equal(one.sample_stats[name], other.sample_stats[name][:, :count])


def interrupt_at(iterations, monkeypatch):
    """Press Ctrl-C once all chains, which keep abreast, have made so many iterations."""
    original = Job.run

    def until_then(job, start, threads):
        if start.iterations == iterations:
            raise KeyboardInterrupt
        return original(job, start, threads)

    monkeypatch.setattr(Job, "seconds", 0)
    monkeypatch.setattr(Job, "run", until_then)
