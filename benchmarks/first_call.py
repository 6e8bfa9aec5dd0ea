"""Kernel counts, and whole jobs timed from a fresh process: `python -m benchmarks.first_call`."""

import subprocess
import sys
import time

import jax

import lqjax as lq
from benchmarks.measure import seconds, setup, table
from benchmarks.workloads import workloads

SOLVERS = ("lqjax", "diffrax", "scipy")
JOBS = {"solve": "one solve", "tune": "30 iterations of tuning", "sweep": "a sweep of 1,024"}


def kernels(workload, **compiler_options):
    """With no options, under `jit`."""

    def run(model):
        solution = lq.solve(model.problem(), ts=workload.times())
        return solution.x, solution.u

    lowered = jax.jit(workload.wrap(run)).lower(workload.params)
    return lowered.compile(compiler_options).as_text().count(" fusion(")


def whole_job(solver, job):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "benchmarks.jobs", solver, job], check=True)
    return time.perf_counter() - start


def main():
    setup()
    known = workloads()
    counts = [kernels(known[key]) for key in ("d", "e", "f")]
    table(["kernels of (d)", "value", "batch", "gradient"], [["with no options", *counts]])
    rows = ([title, *(seconds(whole_job(s, job)) for s in SOLVERS)] for job, title in JOBS.items())
    table(["from a fresh process", "lqjax", "diffrax", "SciPy"], rows)


if __name__ == "__main__":
    main()
