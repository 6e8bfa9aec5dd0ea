"""Batches on a CPU: groups take the ordinary pass, and then only needy members take a rare one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from lqjax.tracing import turns
from lqjax.tracing.chunks import Call, where_needed
from lqjax.tracing.sharing import sharers
from lqjax.tracing.turns import in_turn


@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.newest
def test_only_the_members_that_need_a_branch_take_it(rare):
    random, seen = np.random.default_rng(0), []
    needed, x = random.random((4, 7)) < 0.3, random.random((4, 7))
    needed[1] = False

    def square(x):
        note = lambda x: seen.append(float(x)) or x**2
        return jax.pure_callback(note, x, x, vmap_method="sequential")

    branch = lambda needed, x: where_needed(square, rare)(Call(needed, x, -x))
    np.testing.assert_array_equal(jax.vmap(jax.vmap(branch))(needed, x), np.where(needed, x**2, -x))
    assert seen == list(x[needed])


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize(("size", "axis"), [(1, 0), (3, 0), (3, None)])
@pytest.mark.newest
def test_a_branch_that_no_member_needs_does_not_run(monkeypatch, sharded, size, axis):
    monkeypatch.setattr(turns, "may_be_sharded", lambda: sharded)
    seen, x = [], np.ones((size, 2) if axis == 0 else 2)

    def halved(x):
        note = lambda x: seen.append(x) or x / 2
        step = lambda x: jax.pure_callback(note, x, x, vmap_method="expand_dims")
        return jax.lax.while_loop(lambda x: x[0] > 0.3, step, x)

    branch = lambda needed, x: where_needed(halved, rare=True)(Call(needed, x, -x))
    # The tests' own flags disable the pass that lifts work out of a loop.
    batch = jax.jit(jax.vmap(branch, (0, axis)), compiler_options={"xla_disable_hlo_passes": ""})
    assert (batch(np.zeros(size, bool), x) == -1).all() and not seen
    assert (batch(np.ones(size, bool), x) == 0.25).all() and seen


@pytest.mark.parametrize("shape", [(3, 2), (1, 11), (5, 9), (0, 2)])
@pytest.mark.newest
def test_groups_cover_a_batch_of_any_size(shape):
    a, b = (np.random.default_rng(size).random(size) for size in shape)
    member = in_turn(lambda a, b: jnp.stack([a * b, b]), group=4)
    grid = jax.vmap(jax.vmap(member, (None, 0)), (0, None))(a, b)
    np.testing.assert_array_equal(grid, np.stack(np.broadcast_arrays(a[:, None] * b, b), -1))


def mixed_game(p):
    """Stiff if the rate is high. A negative weight may give P a pole, or a player no minimum."""
    rate, first, second = p
    Q = [first, lambda t: second * (1 + t / 9)]
    return lq.Game(lambda t: -rate * (1 + t / 9), [1, 1], Q, [1, 1], T=1.3, x0=1)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.slow
@pytest.mark.newest
def test_each_member_of_a_mixed_batch_gets_what_a_plain_call_gives(request, device):
    params = np.random.default_rng(0).uniform(0.5, 2, (37, 3))
    stiff, pole, unbounded, invalid, doubted = [3, 4, 20, 36], 9, 17, 18, 30
    params[stiff, 0] *= 1e4
    params[[pole, unbounded, invalid, doubted]] = (
        [0, -1, -1],
        [0, -3, 9],
        [np.nan, 1, 1],
        [2e4, -1, 1],
    )

    def member(p):
        solution = lq.solve(mixed_game(p), ts=[0.0, 0.4, 1.3], throw=False)
        loss = solution.cost.sum() + solution.x.sum() + solution.u.sum()
        return loss, (solution.status, solution.stats.steps, solution.escape_time)

    plain = [jax.value_and_grad(member, has_aux=True)(p) for p in params]
    (loss, (status, steps, poles)), slopes = jax.tree.map(lambda *a: np.stack(a), *plain)
    assert list(np.flatnonzero(status)) == [unbounded, invalid] and np.isfinite(poles[pole])
    assert steps[stiff].max() < 1000
    if device == "gpu":
        request.getfixturevalue("as_on_a_gpu")

    def total(params):
        losses, rest = jax.vmap(member)(params)
        return jnp.nansum(losses), (losses, rest)

    values = jax.jit(jax.vmap(member))(params)
    gradient, beside = jax.jit(jax.grad(total, has_aux=True))(params)
    for found in (values, beside):
        np.testing.assert_allclose(found[0], loss, rtol=1e-10)
        np.testing.assert_array_equal(found[1][0], status)
        np.testing.assert_allclose(found[1][2], poles, rtol=1e-8)
    np.testing.assert_allclose(gradient, np.nan_to_num(slopes), rtol=1e-8, atol=1e-14)


@pytest.mark.newest
def test_the_members_that_share_a_pass_are_counted():
    own, shared = np.ones((3, 5, 7, 2)), np.ones(5)
    grid = jax.vmap(jax.vmap(jax.vmap(sharers, (0, None))), (0, None))(own, shared)
    assert (grid == 21).all() and sharers(own, shared) == 1


@pytest.mark.slow
@pytest.mark.newest
def test_many_starts_in_one_product_with_their_errors_and_gradients():
    """With A(t) = (1 + t) M and no control, x(t) is an exponential."""
    random, ts = np.random.default_rng(0), np.linspace(0, 1, 6)
    M, starts = random.normal(size=(3, 3)), random.normal(size=(40, 3)) * [1, 1e-4, 1e3]
    starts[7, 1] = np.nan

    def solve(scale, x0):
        A = lambda t: scale * (1 + t) * M
        return lq.solve(lq.Problem(A, np.zeros((3, 1)), np.eye(3), 1, T=1, x0=x0), ts=ts)

    def exact(scale, x0):
        return jnp.stack([jax.scipy.linalg.expm(scale * (t + t**2 / 2) * M) @ x0 for t in ts])

    grid = lambda function: jax.vmap(jax.vmap(function, (None, 0)), (0, None))
    scales, sound = np.array([0.5, 3.0]), np.arange(40) != 7
    found, wanted = jax.jit(grid(solve))(scales, starts), grid(exact)(scales, starts)
    assert (found.ok == sound).all()
    errors = np.abs(found.x - wanted).max((2, 3)) / np.abs(wanted).max((2, 3))
    assert (errors <= found.error)[:, sound].all() and found.error[:, sound].max() <= 1e-8
    slopes = lambda x: jax.jit(jax.grad(lambda *args: grid(x)(*args).sum(), (0, 1)))
    got, known = (slopes(x)(scales, starts[sound]) for x in (lambda *a: solve(*a).x, exact))
    for a, b in zip(got, known, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7)
