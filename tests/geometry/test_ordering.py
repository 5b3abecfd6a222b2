"""The maximin order and the nearest earlier neighbours, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pymc_pseudofermion.geometry.ordering import Ordering

pytestmark = pytest.mark.core


@given(n=st.integers(1, 300), d=st.integers(1, 4), m=st.integers(0, 12), repeats=st.booleans())
def test_order_is_maximin_and_neighbours_are_the_nearest_earlier(n, d, m, repeats):
    points = np.random.default_rng(n).random((n, d))
    points = points.round(0 if d > 1 else 1) if repeats else points
    pattern = Ordering(points.T).pattern(n, m)
    order = pattern.landmarks
    assert sorted(order) == list(range(n))
    distances = cdist(points[order], points[order])
    by_point = {row[-1]: row[:-1] for row in pattern.sets}
    for rank in range(1, n):
        assert distances[rank, :rank].min() >= distances[rank:, :rank].min(axis=1).max() - 1e-12
        chosen = [j for j in by_point[order[rank]] if j != order[rank]]
        assert len(set(chosen) & set(order[:rank])) == len(chosen) == min(m, rank)
        found = np.linalg.norm(points[chosen] - points[order[rank]], axis=1)
        assert_allclose(np.sort(found), np.sort(distances[rank, :rank])[:m], atol=1e-12)


def test_fifty_thousand_equal_points_are_ordered():
    sets = Ordering(np.zeros((2, 50_000))).pattern(0, 3).sets
    assert sorted(sets[:, -1]) == list(range(50_000))
    assert np.count_nonzero(sets[:, :-1] == sets[:, -1:]) == 3 + 2 + 1
