"""Compile time follows the number of kernels, which unlike a time does not drift."""

import pytest

from benchmarks.first_call import kernels
from benchmarks.workloads import workloads


@pytest.mark.parametrize(
    ("key", "most"), [("d", 372), ("e", 386), ("f", 1085)], ids=["value", "batch", "gradient"]
)
@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.newest
def test_kernel_counts_with_no_options(key, most):
    # `--unoptimised` leaves out a pass that makes kernels.
    assert kernels(workloads()[key], xla_disable_hlo_passes="") <= most
