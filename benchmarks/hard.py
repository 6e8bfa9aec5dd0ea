"""How many hard problems lqjax and IPOPT solve from one guess: `python -m benchmarks.hard`."""

from functools import partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks.casadi_peer import Peer
from benchmarks.hard_problems import GUESSES, HARD, least_time
from benchmarks.measure import setup, table

#: IPOPT's mesh and its own default for the most iterations.
STEPS, STAGES, ITERATIONS = 200, 3, 3000
#: A cost that is further than this from the least known is shown.
NEAR = 1e-3


def attempts(make):
    """For lqjax and for IPOPT, the cost over the least known, and the iterations."""
    posed = make(jnp)
    own = lq.solve(posed.model(), guess=posed.guess, throw=False)
    peer = Peer(make(casadi), "ipopt", STEPS, STAGES, 1e-8, iterations=ITERATIONS)
    found = (float(own.cost), int(own.stats.iterations)), (peer.cost(), peer.iterations())
    return [(cost / posed.least_cost, count) for cost, count in found]


def cell(ratio, count):
    if np.isnan(ratio):
        return "fails"
    return f"{count}" + f", cost {ratio:.3f}×" * (abs(ratio - 1) > NEAR)


def rows():
    for name, make in HARD.items():
        yield [name.replace("_", " "), *(cell(*found) for found in attempts(make))]
        jax.clear_caches()
    found = np.array([attempts(partial(least_time, seed=seed)) for seed in range(len(GUESSES))])
    solved, counts = np.abs(found[..., 0] - 1) <= NEAR, found[..., 1]
    shares = (
        f"{own.sum()} of {len(own)}, in a median of {np.median(count[own]):.0f}"
        for own, count in zip(solved.T, counts.T, strict=True)
    )
    yield ["least time", *shares]


if __name__ == "__main__":
    setup()
    table(["", "lqjax", "IPOPT"], rows())
