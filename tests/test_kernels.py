"""Compile time follows the number of kernels, which unlike a time does not drift."""

import pytest

from benchmarks.first_call import kernels
from benchmarks.workloads import workloads


@pytest.mark.parametrize(
    ("key", "most"), [("d", 430), ("e", 565), ("f", 1220)], ids=["value", "batch", "gradient"]
)
@pytest.mark.slow
@pytest.mark.newest
def test_kernel_counts_with_no_options(key, most):
    assert kernels(workloads()[key]) <= most
