"""The zip of JSON and arrays that checkpoints are made of."""

import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_equal

from pymc_pseudofermion import CheckpointError
from pymc_pseudofermion.runs import archive

pytestmark = pytest.mark.core


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
tables = arrays(st.sampled_from([float, np.int32, bool]), (2, 3))
trees = st.lists(leaves | st.dictionaries(st.sampled_from("abc"), leaves | tables), max_size=4)


@given(tree=trees, place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_an_archive_gives_back_its_tree_or_an_error(tmp_path, tree, place, bit):
    path = tmp_path / "tree.npz"
    archive.write_archive(path, {"tree": tree})
    assert_equal(archive.read_archive(path, "")["tree"], tree)
    damaged = bytearray(path.read_bytes())
    damaged[int(place * len(damaged))] ^= 1 << bit
    path.write_bytes(damaged)
    try:
        assert_equal(archive.read_archive(path, "")["tree"], tree)
    except CheckpointError as error:
        assert "damaged" in str(error)


def test_pickles_and_later_formats_are_refused(tmp_path):
    for tree, message in (
        ({"format": 1, "x": {"$array": "x"}}, "damaged"),
        ({"format": archive.FORMAT + 1}, "Upg"),
    ):
        with zipfile.ZipFile(tmp_path / "file", "w") as file:
            file.writestr("tree.json", json.dumps(tree))
            with file.open("x", "w") as member:
                np.save(member, np.array([{}]), allow_pickle=True)
        with pytest.raises(CheckpointError, match=message):
            archive.read_archive(tmp_path / "file", "")
