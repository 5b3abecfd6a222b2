"""One product and one gradient on one and on two Dask workers, each with one thread."""

import argparse
from functools import partial

import numpy as np
from distributed import Client
from harness import best_time, report
from products import bound, operator_of

from pymc_pseudofermion import DaskBackend


def measure(n, n_workers):
    """Time the whole round trip. It has two vectors, as in a guided draw."""
    pair = np.random.default_rng(0).standard_normal((2, n))
    settings = {"n_workers": n_workers, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", **settings) as client:
        operator = operator_of(DaskBackend(client), *bound("Matern32", n))
        tiny = operator_of(DaskBackend(client), *bound("Matern32", 8))
        return {
            "product": best_time(partial(operator.product, pair), 5),
            "gradient": best_time(partial(operator.quadratic_form, pair, np.ones(2)), 2),
            "round_trip": best_time(partial(tiny.product, pair[:, :8]), 20),
            "mb_per_product": 2 * pair.nbytes * n_workers / 1e6,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__ + " Times are in seconds.")
    parser.add_argument("--n", type=int, default=50_000)
    args = parser.parse_args()
    one, two = measure(args.n, 1), measure(args.n, 2)
    report({"workers": 1, **one})
    report({"workers": 2, **two, **{f"{x}_speedup": one[x] / two[x] for x in list(one)[:2]}})
