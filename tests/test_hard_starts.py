"""Guesses and models that lead a plain interior-point method astray."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import distance

clock = lambda t, x, u: 1.0


def least_time(x, v, force):
    """That of a double integrator to rest at zero."""
    side = np.sign(x + v * abs(v) / (2 * force))
    return (side * v + 2 * np.sqrt(side * force * x + v**2 / 2)) / force


def hurried(seed, guess):
    """A model of least time, whose T is this multiple of the true one; and the true one."""
    random = np.random.default_rng(seed)
    (x, y), force = random.normal(size=2) * 2, random.uniform(0.3, 3)
    limits = dict(controls=1, u_min=-force, u_max=force)
    if seed % 3 == 0:
        true, rates = least_time(x, y, force), lambda t, x, u: jnp.array([x[1], u[0]])
        given = dict(x0=[x, y], xT=[0, 0], **limits)
    elif seed % 3 == 1:
        # A lag, whose target is most of the way to where it would settle.
        share, rates = random.uniform(0.3, 0.95), lambda t, x, u: u - x
        true, given = -np.log(1 - share), dict(x0=0, xT=share * force, **limits)
    else:
        # A boat in a current of half its speed.
        rates = lambda t, x, u: force * jnp.array([jnp.cos(u[0]) + 0.5, jnp.sin(u[0])])
        true = (np.sqrt(x**2 + 0.75 * y**2) - x / 2) / (0.75 * force)
        given = dict(controls=1, x0=[0, 0], xT=[x, y])
    return lq.NonlinearProblem(rates, clock, T=guess * true, T_min=true / 1000, **given), true


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(0, 30, 3), range(30)], ids=["few", "many"])
def test_least_time_from_any_guess_of_it(seeds):
    for seed in seeds:
        model, true = hurried(seed, 10 ** np.linspace(-2, 2, 30)[seed])
        assert lq.solve(model).ts[-1] == pytest.approx(true, rel=1e-5), seed
