"""Seeded populations and networks."""

import jax.numpy as jnp
import numpy as np

import lqjax as lq


def swaying(value, seed):
    return lambda t: value * (1 + 0.3 * jnp.sin(2 * t + seed))


def gram(random, *shape):
    L = random.normal(size=(*shape, shape[-1]))
    return L @ L.mT / shape[-1]


def population(seed, players, d=2, m=1, varying=False, extras=True, **options):
    random = np.random.default_rng(seed)
    normal, M = lambda *shape: random.normal(size=shape) / 2, gram(random, 2 * (d + m))
    given = dict(A=normal(d, d), B=2 * normal(d, m), A_mean=normal(d, d), B_mean=normal(d, m) / 2)
    given |= dict(Q=M[: 2 * d, : 2 * d], R=M[2 * d :, 2 * d :] + np.eye(2 * m))
    if extras:
        given |= dict(N=M[: 2 * d, 2 * d :], c=normal(d), q=normal(2 * d), r=normal(2 * m))
    if varying:
        given = {k: swaying(a, i) if k in "ABqc" else a for i, (k, a) in enumerate(given.items())}
    given |= dict(QT=gram(random, 2 * d) / 2, T=1.2)
    if "x0" not in options:
        given["x0"] = random.normal(size=(players, d))
    return lq.PopulationGame(players=players, **given | options)


def network(seed, players, d=2, m=1, varying=False, extras=True, **options):
    random = np.random.default_rng(seed)
    normal = lambda *shape: random.normal(size=(players, *shape))
    graph = random.uniform(size=(players, players)) * (normal(players) < 0.5)
    given = dict(A=normal(d, d) / 2, B=normal(d, m), Q=gram(random, players, d), graph=graph)
    given |= dict(R=gram(random, m) + np.eye(m), W=gram(random, players, d))
    if extras:
        given |= dict(x_ref=normal(d), offsets=normal(d))
    if varying:
        given = {k: swaying(a, i) for i, (k, a) in enumerate(given.items())}
    given |= dict(QT=gram(random, d), WT=gram(random, players, d), T=1.5, x0=normal(d))
    return lq.NetworkGame(**given | options)
