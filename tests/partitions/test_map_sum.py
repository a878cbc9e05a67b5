"""Passes over partitions against NumPy on the same rows."""

import pickle

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ajlstat.partitions.map_sum import PartitionPasses
from ajlstat.partitions.tasks import Pieces
from ajlstat.rowwise import IN_MEMORY
from tests.support import examples


@pytest.fixture(autouse=True, scope="module")
def _in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def split(values, *cuts):
    pieces = Pieces.of(dict(enumerate(map(dask.delayed, np.split(values, cuts)))))
    return PartitionPasses(pieces), pieces


@pytest.mark.parametrize("is_split", [False, True])
def test_sums_equal_numpys_with_an_empty_partition(is_split):
    values = np.random.default_rng(0).normal(size=(30, 3))
    values[4, 1] = np.nan
    passes, rows = split(values, 3, 7, 7, 12, 20) if is_split else (IN_MEMORY, values)
    rounded = passes.map(lambda x: x[:, 2].round(), rows)
    for found, expected in (
        (passes.mean(rows), np.nanmean(values, axis=0)),
        (passes.deviation(rows, 1), np.nanstd(values, axis=0, ddof=1)),
        (passes.range(rows), (np.nanmin(values, axis=0), np.nanmax(values, axis=0))),
        (passes.count(passes.map(np.isnan, rows)), [0, 1, 0]),
        (passes.sum(lambda x: x[:, 0] @ x[:, 2:], rows), values[:, 0] @ values[:, 2:]),
        (passes.tally(rounded), np.unique(values[:, 2].round(), return_counts=True)),
        (np.hstack(passes.collect(np.copy, passes.numbered(rounded))), np.unique_inverse(values[:, 2].round())[1]),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_what_would_bring_the_rows_here_is_refused():
    _, rows = split(np.arange(6.0), 3)
    for work in (np.asarray, bool, len, np.median, lambda x: x[0], lambda x: x + 1):
        with pytest.raises(TypeError):
            work(rows)
    with pytest.raises(pickle.PicklingError, match="Dask"):
        pickle.dumps(rows)


def test_a_map_is_fixed_when_it_is_made_and_runs_once(tmp_path):
    (passes, rows), shift, log = split(np.arange(6.0), 3), np.ones(1), tmp_path / "log"

    def shifted_and_doubled(values):
        with log.open("a") as file:
            file.write(".")
        return values + shift, 2 * values

    shifted, doubled = passes.map(shifted_and_doubled, rows)
    shift[0] = 100
    assert passes.sum(list, shifted) == [1, 2, 3, 4, 5, 6] and passes.sum(np.sum, doubled) == 30
    assert log.read_text() == ".."


def test_a_sum_leaves_the_pieces_as_they_were():
    passes, rows = split(np.ones((6, 2)), *range(1, 6))
    held = passes.map(np.copy, rows)
    assert [passes.sum(lambda values: values, held).tolist() for _ in range(2)] == [[[6, 6]]] * 2


@examples(25)
@given(st.integers(0, 1000), st.integers(1, 3000), st.integers(0, 3))
def test_quantiles_are_exact_with_ties(seed, size, digits):
    rng = np.random.default_rng(seed)
    columns = [rng.exponential(size=size).round(digits), np.sort(rng.normal(size=size))]
    cuts, shares = np.sort(rng.integers(size, size=2)), [0, rng.random(), 0.5, 1]
    (passes, first), (_, second) = (split(values, *cuts) for values in columns)
    found = passes.quantiles([first, second], shares)
    np.testing.assert_allclose(found, np.quantile(columns, shares, axis=1).T, rtol=1e-12, atol=1e-14)
