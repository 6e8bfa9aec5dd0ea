"""Problem kind × method family × derivative mode, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import distance, double_integrator, scalar_problem

START = np.array([0.3, 1.2, 0.8, 0.9, 1.1, 0.4])
DIRECTION = np.array([0.5, -0.3, 0.7, 0.4, -0.6, 0.2])


def build(kind, p):
    """Parameters reach arrays, a coefficient function's captures, x0 and T."""
    a, q, r, x, T, extra = p
    fixed = jnp.array([[0, 1], [-a, -0.2]])
    A = fixed if kind.startswith("constant") else lambda t: fixed * (1 + extra * jnp.sin(t))
    B, Q = [jnp.array([0, 1.0]), jnp.array([extra, 0.5])], [jnp.diag(jnp.array([q, 1])), jnp.eye(2)]
    horizon = {"T": T, "x0": jnp.array([x, -0.5])}
    if kind.endswith("control"):
        return lq.Problem(A, B[0], Q[0], r, QT=extra * Q[1], N=B[1] / 5, **horizon)
    if kind == "tracking":
        target = lq.Sampled([0, 0.4, 2], jnp.outer(p[:3], p[3:5]), "linear")
        return lq.Problem(A, B[0], Q[0], r, x_ref=target, c=B[1], **horizon)
    if kind.endswith("zero_sum"):
        return lq.ZeroSumGame(A, B, Q[0], [r, 5], **horizon)
    return lq.Game(A, B, Q, [r, 1], QT=Q, equilibrium=kind.split()[-1], **horizon)


def outputs(kind, options):
    def function(p):
        solution = lq.solve(build(kind, p), **options)
        parts = (solution.x, solution.u, solution.P, solution.K, solution.cost)
        return jnp.stack([jnp.sum(jnp.sin(part)) for part in parts])

    return function


def along(function, step=1e-3):
    """The fourth-order central difference of `function` in DIRECTION."""
    at = lambda k: np.asarray(function(jnp.asarray(START + k * step * DIRECTION)))
    return (8 * (at(1) - at(-1)) - at(2) + at(-2)) / (12 * step)


CASES = [
    ("constant control", {}, "reverse"),
    ("constant open_loop", {"ts": [0, 0.5, 1]}, "reverse"),
    ("constant zero_sum", {}, "forward"),
    ("control", {"ts": [0, 0.5, 1]}, "reverse"),
    ("open_loop", {}, "reverse"),
    ("feedback", {}, "forward"),
    ("stackelberg", {"steps": 6}, "reverse"),
    ("tracking", {"steps": 6, "ts": [0.33, 1]}, "reverse"),
    ("constant control", {"method": lq.SP6(), "steps": 4}, "reverse"),
    (
        "open_loop",
        {"method": lq.SP4(exponential="taylor", backward=lq.Magnus(4)), "steps": 8},
        "forward",
    ),
    (
        "feedback",
        {"method": lq.Composition(4, backward=lq.Extrapolation(6)), "steps": 6},
        "reverse",
    ),
    (
        "zero_sum",
        {"method": lq.NearIntegrable((4, 2), backward=lq.CommutatorFree()), "steps": 24},
        "forward",
    ),
    ("control", {"method": lq.SP4(exponential="taylor"), "ts": [1]}, "reverse"),
]


@pytest.mark.parametrize(
    ("kind", "options", "mode"),
    [CASES[3], *(pytest.param(*case, marks=pytest.mark.slow) for case in CASES[:3] + CASES[4:])],
)
def test_first_derivatives(kind, options, mode):
    # The differences are of values that come with the derivative, so one program is compiled.
    function = outputs(kind, options)
    if mode == "forward":
        both = jax.jit(lambda p: jax.jvp(function, (p,), (DIRECTION,)))
        slope = both(START)[1]
    else:
        weights = np.array([1.0, -2, 3, 0.5, 1.5])
        both = jax.jit(jax.value_and_grad(lambda p: function(p) @ weights))
        slope = both(START)[1] @ DIRECTION
    np.testing.assert_allclose(slope, along(lambda p: both(p)[0]), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"ts": [2.0]}, {"method": lq.SP2(backward=lq.DormandPrince()), "steps": 40}],
    ids=["default", "fixed"],
)
@pytest.mark.slow
def test_hessian(options):
    def cost(p):
        return lq.solve(scalar_problem(Q=p[0], x0=p[1]), **options).cost

    exact = lambda p: jnp.sqrt(p[0]) * jnp.tanh(2 * jnp.sqrt(p[0])) * p[1] ** 2
    p = jnp.array([0.7, 1.3])
    assert distance(jax.hessian(cost)(p), jax.hessian(exact)(p)) < 1e-8


@pytest.mark.slow
def test_gradient_of_a_batch_is_the_batch_of_gradients():
    Qs = jnp.linspace(0.5, 2, 9)
    cost = lambda Q: lq.solve(scalar_problem(A=lambda t: 0 * t, Q=Q), ts=[1.0]).cost
    exact = jax.vmap(jax.grad(lambda Q: jnp.sqrt(Q) * jnp.tanh(2 * jnp.sqrt(Q))))(Qs)
    assert distance(jax.grad(lambda Qs: jax.vmap(cost)(Qs).sum())(Qs), exact) < 1e-8


@pytest.mark.parametrize("rate", [1.0, 1e5])
@pytest.mark.slow
def test_stiff_varying_gradient(rate):
    # With no control, P = ∫ Q exp(2∫A), and A = −rate / (1 + t) makes that a power of 1 + t.
    cost = lambda k: lq.solve(scalar_problem(A=lambda t: -k / (1 + t), B=0.0), ts=[1.0]).cost
    exact = lambda k: (1 - 3 ** (1 - 2 * k)) / (2 * k - 1)
    assert jax.grad(cost)(rate) == pytest.approx(float(jax.grad(exact)(rate)), rel=1e-6)


@pytest.mark.slow
def test_no_nan_where_everything_is_zero_or_repeated():
    def total(game):
        solution = lq.solve(game, ts=[0, 0.5, 1])
        return jnp.sum(solution.cost) + jnp.sum(solution.x) + jnp.sum(solution.P)

    zero = np.zeros((2, 2))
    game = lq.Game(zero, [np.eye(2), [1, 0]], [zero, zero], [np.eye(2), 1], T=1, x0=[0, 0])
    gradient = jax.grad(total)(game)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    np.testing.assert_allclose(gradient.x0, 3)
    np.testing.assert_allclose(gradient.Q, 1.5)


@pytest.mark.slow
def test_reverse_mode_memory_grows_more_slowly_than_the_steps():
    def memory(steps):
        cost = lambda R: lq.solve(
            double_integrator(R), lq.Extrapolation(2), steps=steps, ts=[10.0]
        ).x.sum()
        return jax.jit(jax.grad(cost)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(64_000) < 16 * memory(1000)
