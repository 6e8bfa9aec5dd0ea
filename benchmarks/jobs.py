"""One whole job on workload (d), as a user would write it: `python -m benchmarks.jobs SOLVER JOB`.

The tuning recovers three factors on the players' Q from the controls that they give.
"""

import sys

import jax
import numpy as np

from benchmarks.workloads import random_params, varying

TS, ITERATIONS = np.linspace(0, 3, 11), 30
START, MANY = np.log([2.0, 0.5, 1.5]), np.random.default_rng(0).normal(size=(1024, 3)) / 3


def model(params, logs, xp=jax.numpy):
    return varying(params | {"Q": xp.exp(logs)[:, None, None] * params["Q"]})


def with_lqjax(job, params):
    import lqjax as lq

    params = jax.device_put(params)
    make = lambda logs: model(params, logs).problem()
    if job == "sweep":
        return lq.sweep(make, MANY, select=lambda s: s.u, ts=TS, progress=False)
    seen = lq.solve(make(0 * START), ts=TS).u
    if job == "solve":
        return seen
    loss = lambda solution: ((solution.u - seen) ** 2).sum()
    return lq.tune(make, START, loss, iterations=ITERATIONS, ts=TS, progress=False).params


def minimised(function, gradient):
    from scipy.optimize import minimize

    options = {"maxiter": ITERATIONS, "ftol": 0, "gtol": 1e-9}
    return minimize(function, START, jac=gradient, method="L-BFGS-B", options=options).x


def with_diffrax(job, params):
    import diffrax

    from benchmarks.diffrax_peer import broadcast_product, runner

    params, run = (
        jax.device_put(params),
        runner(diffrax.Dopri8(), True, 32, TS, broadcast_product, True),
    )
    controls = lambda logs: run(model(params, logs), 1e-9)[1]
    if job == "sweep":
        return jax.jit(lambda many: jax.lax.map(controls, many))(MANY)
    seen = jax.jit(controls)(0 * START)
    loss = jax.jit(jax.value_and_grad(lambda logs: ((controls(logs) - seen) ** 2).sum()))
    return seen if job == "solve" else minimised(loss, True)


def with_scipy(job, params):
    from benchmarks.other_peers import scipy_solve

    controls = lambda logs: scipy_solve(model(params, logs, np), TS, 1e-9)[1]
    if job == "sweep":
        return [controls(logs) for logs in MANY]
    seen = controls(0 * START)
    return (
        seen
        if job == "solve"
        else minimised(lambda logs: ((controls(logs) - seen) ** 2).sum(), "3-point")
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solver, job = sys.argv[1:]
    result = np.asarray(globals()[f"with_{solver}"](job, random_params(4, 3, 2)))
    assert np.isfinite(result).all() and (job != "tune" or np.abs(result).max() < 1e-4)
