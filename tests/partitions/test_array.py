"""Partitioned values against NumPy on the same rows."""

import os
import pickle
import platform
import subprocess
import sys

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ajlstat.partitions.array import Partitioned, by_partition, from_partitions, kept, summed, where_any
from ajlstat.partitions.summaries import condensed, quantiles


@pytest.fixture(autouse=True, scope="module")
def _in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def split(values, *cuts):
    return Partitioned(dict(enumerate(map(dask.delayed, np.split(values, cuts)))))


def joined(values):
    return np.concatenate(from_partitions(lambda own: own, values))


def test_arithmetic_and_sums_equal_numpys_with_an_empty_partition():
    values = np.random.default_rng(0).normal(size=(30, 3))
    values[4, 1] = np.nan
    spread = split(values, 7, 7, 20)
    for work in (
        lambda x: np.nanmean(x, axis=0),
        lambda x: np.nanstd(x, axis=0, ddof=1),
        lambda x: np.nanmax(x**2, axis=0),
        lambda x: np.ptp(x[:, 0]),
        lambda x: x[:, 0] @ np.nan_to_num(x),
        lambda x: np.where(x > 0, x, 2.0)[~np.isnan(x).any(axis=1)].min(axis=0),
        lambda x: np.unique(np.round(x[:, 2]), return_counts=True),
        len,
    ):
        np.testing.assert_allclose(work(spread), work(values), rtol=1e-13)
    short = condensed(np.nan_to_num(spread))
    np.testing.assert_allclose(short.T @ short, np.nan_to_num(values).T @ np.nan_to_num(values), atol=1e-12)
    assert from_partitions(len, where_any(spread) + spread) == [7, 13, 10]


def test_what_would_bring_the_rows_here_is_refused():
    spread = split(np.arange(6.0), 3)
    for work in (np.asarray, list, bool, np.median, np.cumsum, lambda x: x[0], lambda x: x[:2], np.add.reduce):
        with pytest.raises(TypeError):
            work(spread)
    with pytest.raises(pickle.PicklingError, match="Dask"):
        pickle.dumps(spread)


def test_a_call_is_fixed_when_it_is_made_and_kept_values_are_made_once(tmp_path):
    shift, log = np.ones(1), tmp_path / "log"

    def shifted(own):
        with log.open("a") as file:
            file.write(".")
        return own + shift

    found = by_partition(shifted, split(np.arange(6.0), 3))
    shift[0] = 100
    found, doubled = kept((found, 2 * found))
    assert joined(found).tolist() == [1, 2, 3, 4, 5, 6] and doubled.sum() == 42
    assert log.read_text() == ".."


def test_a_sum_leaves_the_pieces_as_they_were():
    spread = kept(split(np.ones((6, 2)), *range(1, 6)) * 1)
    assert [summed(lambda own: own, spread).tolist() for _ in range(2)] == [[[6, 6]]] * 2


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 3000), st.integers(0, 3))
def test_quantiles_are_exact_with_ties(seed, size, digits):
    rng = np.random.default_rng(seed)
    columns, cuts = (
        [rng.exponential(size=size).round(digits), np.sort(rng.normal(size=size))],
        np.sort(rng.integers(size, size=2)),
    )
    shares = [0, rng.random(), 0.5, 1]
    found = quantiles([split(values, *cuts) for values in columns], shares)
    np.testing.assert_allclose(found, np.quantile(columns, shares, axis=1).T, rtol=1e-12, atol=1e-14)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the allocator is glibc's")
def test_a_task_reuses_its_memory_and_leaves_the_allocator_as_it_was():
    program = """
import resource, numpy as np
from ajlstat.partitions.allocator import reusing_memory

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(200_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = page_faults()
with reusing_memory():
    within = page_faults()
print(before, within, page_faults())
"""
    as_a_worker = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    done = subprocess.run([sys.executable, "-c", program], env=as_a_worker, capture_output=True, text=True, check=True)
    before, within, after = map(int, done.stdout.split())
    assert 10 * within < min(before, after)
