"""Every result's slopes against finite differences, in every mode, in batches that differ."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .gradient_models import KINKED, LIMITED, LINEAR, SMOOTH, STEPS

MODELS, RESULTS = LINEAR | SMOOTH | KINKED | LIMITED, ("cost", "x", "u", "P", "K")
MEMBERS = 3


def settings(kind):
    """The default rtol, that for differences, their step, and the error allowed in a slope."""
    if kind in LINEAR:
        return 1e-8, 1e-11, 2e-4, 1e-5
    if "discrete" in kind:
        return 1e-4, 1e-5, 2e-4, 1e-4
    if kind in SMOOTH:
        return 1e-6, 1e-7, 2e-3, 1e-3
    return (1e-4, 1e-5, 2e-3, 1e-2) if kind in LIMITED else (1e-6, 1e-6, 5e-3, 1e-2)


def results(kind, p, rtol):
    solution = lq.solve(MODELS[kind](p), rtol=rtol, steps=STEPS if "discrete" in kind else None)
    return {name: jnp.ravel(getattr(solution, name)) for name in RESULTS}


values_of = jax.jit(results, static_argnums=0)


@cache
def forward(kind):
    return jax.jit(jax.jacfwd(lambda p: results(kind, p, settings(kind)[0])))


def weighed(kind, p, weights):
    found = results(kind, p, settings(kind)[0])
    return sum(found[name] @ weights[name] for name in RESULTS)


@cache
def reverse(kind, mode):
    """The gradients of a batch of weighted sums."""
    one = lambda p, weights: weighed(kind, p, weights)
    if mode == "grad":
        gradient = jax.jit(jax.grad(one))
        member = lambda tree, i: jax.tree.map(lambda a: a[i], tree)
        return lambda *args: np.stack([gradient(*member(args, i)) for i in range(MEMBERS)])
    if mode == "vmap of grad":
        return jax.jit(jax.vmap(jax.grad(one)))
    return jax.jit(jax.grad(lambda *args: jax.vmap(one)(*args).sum()))


def differences(kind, p, step):
    """Central ones of order 4. They are NaN for an entry that is not smooth over their reach, as at
    an output time that a switch passes."""
    _, rtol, _, allowed = settings(kind)
    at = lambda move: values_of(kind, p + step * move, rtol)
    middle, values = at(0), [[at(k * e) for k in (-2, -1, 1, 2)] for e in np.eye(len(p))]
    found = {}
    for name in RESULTS:
        a, b, c, d = np.array([[entry[name] for entry in row] for row in values]).transpose(1, 2, 0)
        third, fourth = d - 2 * c + 2 * b - a, a + d - 4 * (b + c) + 6 * middle[name][:, None]
        slopes = (8 * (c - b) - d + a) / (12 * step)
        size = np.quantile(np.abs(slopes).max(1), 0.95, method="lower")
        smooth = np.abs(third) + np.abs(fourth) <= 2 * allowed * size * step
        found[name] = np.where(smooth, slopes, np.nan)
    return found


def known_slopes(kind, p):
    """A whole result can have a kink near p, as P has where a junction enters the horizon. Shorter
    differences then stand in for those that reach across it."""
    step = settings(kind)[2]
    found = differences(kind, p, step)
    if all(np.isnan(slopes).mean() < 0.25 for slopes in found.values()):
        return found
    return jax.tree.map(
        lambda a, b: np.where(np.isnan(a), b, a), found, differences(kind, p, step / 16)
    )


@cache
def batch(kind, seed):
    ps = np.random.default_rng(seed).uniform(0.8, 1.25, (MEMBERS, 4))
    found = [known_slopes(kind, p) for p in ps]
    return ps, {name: np.stack([each[name] for each in found]) for name in RESULTS}


def errors(kind, mode, seed):
    """For each result, the worst error of a slope over the largest slope of its member."""
    ps, wanted = batch(kind, seed)
    slopes = [forward(kind)(p) for p in ps] if mode == "jacfwd" else None
    for name in RESULTS:
        known = ~np.isnan(wanted[name])
        assert known.mean() > 0.9, name
        exact = np.where(known, wanted[name], 0)
        size = np.abs(exact).max((1, 2)) + 1e-9
        if mode == "jacfwd":
            missed = np.where(known, np.stack([own[name] for own in slopes]) - exact, 0)
            yield name, (np.abs(missed).max((1, 2)) / size).max()
            continue
        weights = {other: np.zeros(a.shape[:2]) for other, a in wanted.items()}
        own = np.random.default_rng(seed).normal(size=known.shape[:2]) * known.all(2)
        weights[name] = own / np.linalg.norm(own, axis=1, keepdims=True)
        missed = reverse(kind, mode)(ps, weights) - np.einsum("mr,mrp->mp", weights[name], exact)
        yield name, (np.abs(missed).max(1) / size).max()


def check(kind, mode, seeds):
    for seed in seeds:
        found = dict(errors(kind, mode, seed))
        assert all(error <= settings(kind)[-1] for error in found.values()), (seed, found)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
@pytest.mark.full
def test_all_slopes(kind):
    for mode in ("jacfwd", "grad", "grad of vmap", "vmap of grad"):
        check(kind, mode, range(2))
    values_of.clear_cache()
    forward.cache_clear()
    reverse.cache_clear()


@pytest.mark.parametrize(
    ("kind", "mode"),
    [
        ("switching game", "jacfwd"),
        ("coupled controls", "grad of vmap"),
        ("discrete limits", "grad of vmap"),
    ],
)
@pytest.mark.slow
@pytest.mark.every_case
def test_a_sample_of_the_slopes(kind, mode):
    check(kind, mode, [2])
