"""Discrete time: `python -m benchmarks.discrete [parts]`. It needs quantecon."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import quantecon
from scipy.linalg import solve_discrete_are

import lqjax as lq
from benchmarks.measure import Compiled, best_times, seconds, setup, table, times

STEPS = 100


def plant(n, seed=0):
    """A, B, Q and R, with a quarter as many controls as states and a spectral radius near 1.1."""
    random, m = np.random.default_rng(seed), max(n // 4, 1)
    draw = lambda *shape: random.normal(size=shape) / np.sqrt(n)
    L = draw(n, n)
    return 1.1 * draw(n, n), draw(n, m), L @ L.T + np.eye(n), np.eye(m)


def distance(got, wanted):
    return float(np.abs(got - wanted).max() / np.abs(wanted).max())


def by_hand(A, B, Q, R, x0):
    def backward(P, _):
        PA, PB = P @ A, P @ B
        K = jnp.linalg.solve(R + B.T @ PB, B.T @ PA)
        P = Q + A.T @ (PA - PB @ K)
        return (P + P.T) / 2, K

    def forward(x, K):
        u = -K @ x
        return A @ x + B @ u, (x, u)

    P, K = jax.lax.scan(backward, Q, length=STEPS, reverse=True)
    return *jax.lax.scan(forward, x0, K)[1], K, x0 @ P @ x0


def by_lqjax(A, B, Q, R, x0, steps=STEPS):
    found = lq.solve(lq.Problem(A, B, Q, R, QT=Q, T=steps, dt=1, x0=x0))
    return found.x, found.u, found.K, found.cost, found.error, found.status


def horizon():
    def row(n):
        ours, bare = (Compiled(f, *plant(n), np.ones(n)) for f in (by_lqjax, by_hand))
        best, apart = (
            best_times(dict(ours=ours, bare=bare)),
            distance(ours.result[0][:-1], bare.result[0]),
        )
        both = seconds(best["ours"]), seconds(best["bare"]), times(best["ours"] / best["bare"])
        return n, *both, f"{apart:.0e}", seconds(ours.first), seconds(bare.first)

    header = ["states", "lqjax", "by hand", "lqjax over that", "difference"]
    table([*header, "lqjax's first call", "the other's"], map(row, (4, 12, 30, 200)))


def scipys(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    return K, P, np.linalg.eigvals(A - B @ K)


def regulators():
    def row(n):
        data = plant(n)
        ours, plain, theirs = (
            Compiled(lq.dlqr, *data),
            lambda: lq.dlqr(*data),
            lambda: scipys(*data),
        )
        best = best_times(dict(ours=ours, plain=plain, theirs=theirs))
        speeds = (times(best["theirs"] / best[name]) for name in ("ours", "plain"))
        apart = distance(ours.result[1], theirs()[1])
        return (
            n,
            seconds(best["ours"]),
            seconds(best["theirs"]),
            *speeds,
            f"{apart:.0e}",
            seconds(ours.first),
        )

    header = ["states", "`dlqr` under `jit`", "SciPy", "speed", "speed of a plain call"]
    table([*header, "difference", "first call"], map(row, (4, 30, 200)))


def duopoly(cost):
    """Two firms with this cost of adjusting their outputs. The state is (1, q₁, q₂)."""
    first = np.array([[0, -5, 0], [-5, 2, 1], [0, 1, 0.0]])
    Q = [first, first[np.ix_([0, 2, 1], [0, 2, 1])]]
    return np.eye(3), [np.eye(3)[:, 1:2], np.eye(3)[:, 2:]], Q, [cost, 2 * cost]


def games():
    costs, beta, none = np.linspace(2, 40, 1000), 0.96, np.zeros((3, 1))

    def gains(cost):
        game = lq.Game(*duopoly(cost), dt=1, discount=-np.log(beta), equilibrium="feedback")
        return lq.steady_state(game).K

    def nnash(cost):
        A, B, Q, R = duopoly(cost)
        return np.vstack(quantecon.nnash(A, *B, *Q, *R, 0.0, 0.0, none, none, 0.0, 0.0, beta)[:2])

    ours, theirs = Compiled(jax.vmap(gains), costs), lambda: np.array([nnash(c) for c in costs])
    best = best_times(dict(ours=ours, theirs=theirs))
    row = seconds(best["ours"]), seconds(best["theirs"]), times(best["theirs"] / best["ours"])
    row += f"{distance(ours.result, theirs()):.0e}", seconds(ours.first)
    table(["1,000 games: lqjax", "QuantEcon", "speed", "difference", "first call"], [row])


def bounded(A, B, Q, R, x0, steps):
    problem = lq.Problem(A, B, Q, R, QT=Q, T=steps, dt=1, x0=x0)
    return lq.solve(lq.constrained(problem, u_min=-0.5, u_max=0.5)).u


def lengths():
    slope = lambda A, *rest, steps: jax.grad(lambda A: by_lqjax(A, *rest, steps)[3])(A)
    A, *others = plant(12)

    def row(name, function):
        calls = {
            k: Compiled(lambda *a, k=k: function(*a, steps=k), A / 1.3, *others, np.ones(12))
            for k in (STEPS, 10 * STEPS)
        }
        memory = lambda call: (
            call.function.lower(*call.args).compile().memory_analysis().temp_size_in_bytes
        )
        best = best_times(calls)
        return name, *(
            f"{seconds(best[k])}, {memory(call) / 1e6:.2g} MB" for k, call in calls.items()
        )

    jobs = {"`solve`": by_lqjax, "its gradient": slope, "with bounds on u": bounded}
    table(["12 states", f"{STEPS} steps", f"{10 * STEPS:,} steps"], map(row, jobs, jobs.values()))


PARTS = {part.__name__: part for part in (horizon, regulators, games, lengths)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no part {sorted(unknown)}; there are {list(PARTS)}")
    setup()
    for name in given.parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
