"""Many equal outputs of a constant problem under `jit`, which are filled in from a few blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import lqjax as lq
from lqjax.passes.doubling import filling

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
A, (Q, OTHER) = RANDOM.normal(size=(3, 3)), (L @ L.T for L in RANDOM.normal(size=(2, 3, 3)))
B, X0 = RANDOM.normal(size=(2, 3, 1)), RANDOM.normal(size=3)
MOST_BLOCKS = 15


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(filling, "_LEAST_WORK", 0)
    jax.clear_caches()
    yield
    jax.clear_caches()


def close(found, wanted, tolerance=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def test_a_batch_of_transfers_against_the_exponential():
    n, ts = 16, np.linspace(0.25, 1, 108)
    random, identity = np.random.default_rng(1), np.eye(n)
    A, (starts, ends) = random.normal(size=(n, n)) / n**0.5, random.normal(size=(2, 5, n))
    transfer = lambda x0, xT: lq.Problem(A, identity, identity, identity, T=1, x0=x0, xT=xT)
    found = jax.jit(jax.vmap(lambda *ends: lq.solve(transfer(*ends), ts=ts)))(starts, ends)
    flow = lambda t: expm(t * np.block([[A, -identity], [-identity, -A.T]]))
    costates = np.linalg.solve(flow(1)[:n, n:], ends.T - flow(1)[:n, :n] @ starts.T)
    wanted = np.array([flow(t) @ np.vstack([starts.T, costates]) for t in ts]).transpose(2, 0, 1)
    assert found.stats.steps.max() <= MOST_BLOCKS
    close(found.x, wanted[..., :n], 1e-11)
    close(found.u, -wanted[..., n:], 1e-11)
    close(found.P[0], [np.linalg.solve(f[n:, n:], -f[n:, :n]) for f in map(flow, 1 - ts)], 1e-11)


@pytest.mark.parametrize("rate", [0.1, 30.0], ids=["interpolated", "too fast for that"])
@pytest.mark.every_case
def test_long_blocks_and_their_slope(at_any_size, rate):
    ts = np.linspace(0, 1, 1001)

    def found(rate):
        solution = lq.solve(lq.Problem(0, 1, rate**2, 1, T=1, x0=1), ts=ts)
        return solution.x[:, 0], solution.stats.steps

    exact = lambda rate: jnp.cosh(rate * (1 - ts)) / jnp.cosh(rate)
    x, slope, steps = jax.jit(lambda rate: jax.jvp(found, (rate,), (1.0,), has_aux=True))(rate)
    assert steps <= MOST_BLOCKS
    for one, other in zip((x, slope), jax.jvp(exact, (rate,), (1.0,)), strict=True):
        close(one, other, 1e-11)


def game(**options):
    return lq.Game(A, B, [Q, OTHER], [1, 2], T=1.5, x0=X0, **options)


PROBLEMS = {
    "game": lambda: game(QT=[OTHER, Q], discount=[0.1, 0.7]),
    "tracking": lambda: lq.Problem(A, B[0], Q, 1, T=2, x0=X0, c=X0, x_ref=5 * X0, N=B[1] / 9),
    "cooperation": lambda: game().cooperative([1, 3]),
    "stackelberg": lambda: game(equilibrium="stackelberg"),
    "zero sum": lambda: lq.ZeroSumGame(A, B, Q, [1, 90], T=1, x0=X0),
    "target": lambda: lq.Problem(A, np.hstack(B), Q, np.eye(2), T=2, x0=X0, xT=-X0, c=X0),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_blocks_give_what_a_step_for_each_output_gives(at_any_size, name):
    problem = PROBLEMS[name]()
    found, wanted = jax.jit(lq.solve)(problem), lq.solve(problem)
    assert found.stats.steps <= MOST_BLOCKS < wanted.stats.steps
    for field in ("x", "u", "P", "K", "feedforward", "cost"):
        close(getattr(found, field), getattr(wanted, field))
    close(found.evaluate(0.123).u, wanted.evaluate(0.123).u, 1e-8)


@pytest.mark.newest
def test_what_blocks_cannot_follow_takes_a_step_for_each_output(at_any_size):
    def solve(q, QT, power):
        problem = lq.Problem(0, 1, q, 1, QT=QT, T=2, x0=1)
        return lq.solve(problem, ts=2 * jnp.linspace(0, 1, 81) ** power)

    jitted = jax.jit(solve)
    assert jitted(1.0, 0.0, 1.0).stats.steps <= MOST_BLOCKS
    for q, QT, power in [(1e5, 0.0, 1.0), (1.0, 1e13, 1.0), (1.0, 0.0, 1 + 1e-9)]:
        found, rate = jitted(q, QT, power), q**0.5
        decay = np.tanh(rate * (2 - found.ts))
        assert found.stats.steps >= 80
        np.testing.assert_allclose(
            found.P[:, 0, 0], rate * (QT + rate * decay) / (rate + QT * decay)
        )
    assert jitted(-1.0, 0.0, 1.0).status == lq.Status.FINITE_ESCAPE


@pytest.mark.parametrize(
    "qs", [[0.5, 2.0], [0.5, 1e5, -1.0], [1e9, 0.5]], ids=["blocks", "mixed", "overflow"]
)
def test_gradients_of_a_batch(at_any_size, qs):
    ts, qs = np.linspace(0, 2, 71), np.array(qs)

    def found(q):
        solution = lq.solve(lq.Problem(0, 1, q, 1, T=2, x0=1), ts=ts)
        return solution.x.sum() + solution.u.sum() + solution.P.sum()

    def exact(q):
        rate = jnp.sqrt(q)
        x = (jnp.exp(-rate * ts) + jnp.exp(rate * (ts - 4))) / (1 + jnp.exp(-4 * rate))
        P = rate * jnp.tanh(rate * (2 - ts))
        return jnp.sum(x - P * x + P)

    slopes = lambda f: jax.jit(jax.grad(lambda qs: jnp.nansum(jax.vmap(f)(qs))))(qs)
    np.testing.assert_allclose(slopes(found)[:2], slopes(exact)[:2], rtol=1e-8)


@pytest.mark.full
def test_slopes_in_the_horizon_and_a_target(at_any_size):
    """The cheapest way from 0 to xT with x′ = u costs xT² / T."""

    def cost_and_path(T, xT):
        solution = lq.solve(lq.Problem(0, 1, 0, 1, T=T, x0=0, xT=xT))
        return solution.cost + solution.x.sum()

    for which, wanted in enumerate([-9 / 4, 3 + 101 / 2]):
        np.testing.assert_allclose(jax.jit(jax.grad(cost_and_path, which))(2.0, 3.0), wanted)
