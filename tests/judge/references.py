"""A case's exact marginals, by the best method that suits it, and their cache."""

import json
import os
from pathlib import Path

import numpy as np

from tests.judge import gibbs, importance, quadrature
from tests.judge.marginals import LARGEST_ERRORS, Marginal, require

#: Raise it when a method's results change.
VERSION = 1


def method(case):
    site = case.sites[0]
    if site.nu:
        return gibbs
    on_grid = len(site.terms) == 1 and len(site.terms[0].shape_names) + bool(site.mean) <= 2
    return quadrature if on_grid and site.lower is None else importance


def reference(case, cache=None):
    """Return each scalar parameter's `Marginal` in the model's units.

    Raise `UnverifiedReference` if the method's own checks fail.
    """
    path = cache and Path(cache) / f"{case.name}-{case.digest}-{VERSION}.json"
    if path and path.exists():
        return {name: Marginal(*np.array(x)) for name, x in json.loads(path.read_text()).items()}
    found, result = method(case).marginals(case, np.random.default_rng([case.seed, 1])), {}
    for name in case.priors:
        quantiles, errors = found[name]
        require((errors < LARGEST_ERRORS).all(), f"{name} is worth {found[name].worth:.0f} draws")
        result[name] = Marginal(quantiles * case.unit(name), errors)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another process may be reading the folder.
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps({name: np.array(x).tolist() for name, x in result.items()}))
        partial.replace(path)
    return result
