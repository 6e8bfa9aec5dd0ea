import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqjax as lq
from lqjax import losses, tuning

from .oracles import scalar_problem

QUICK = {"method": lq.DormandPrince(), "steps": 12, "progress": False}


@pytest.mark.slow
def test_recovers_the_weights_of_three_players():
    traced = []

    def game(weights):
        traced.append(1)
        return lq.Game(lambda t: -1 - t, [1, 2, 0.5], weights["Q"], [1, 2, 3], T=1, x0=1)

    true = np.array([1.0, 2, 3])
    seen = lq.solve(game({"Q": true})).u
    start = {"Q": lq.PositiveDefinite(true * [3, 1 / 3, 3]), "name": "untouched"}
    result = lq.tune(
        game, start, lambda solution: jnp.mean((solution.u - seen) ** 2), progress=False
    )
    np.testing.assert_allclose(result.params["Q"].value, true, rtol=1e-6)
    assert result.converged
    assert result.params["name"] == "untouched"
    assert result.loss == result.history.min() < result.history[0]
    assert len(traced) <= 4 < len(result.history)


def test_backs_away_from_points_with_no_solution():
    # The first step lands at a Q for which P escapes.
    loss = lambda solution: (solution.cost - np.sqrt(0.25) * -np.tan(1)) ** 2
    result = lq.tune(
        lambda Q: scalar_problem(Q=Q), 1, loss, optimizer=optax.sgd(20.0), iterations=8, **QUICK
    )
    assert np.isfinite(result.history).all()
    assert result.loss == result.history.min() < result.history[0]
    assert result.params > -((np.pi / 4) ** 2)
    assert not result.converged


@pytest.mark.slow
def test_no_line_search_is_spent_on_the_noise_of_a_perfect_fit(monkeypatch):
    at, calls = tuning._Objective.at, []
    monkeypatch.setattr(tuning._Objective, "at", lambda *args: calls.append(1) or at(*args))
    # The cost has 11 digits and an exact derivative, as that of a nonlinear solve may.
    noisy = lambda cost: cost + jax.lax.stop_gradient(jnp.round(cost, 11) - cost)
    loss = lambda solution: (noisy(solution.cost) - 1.3 * np.tanh(2.6)) ** 2
    result = lq.tune(lambda Q: scalar_problem(Q=Q), 1, loss, ts=[2.0], progress=False)
    assert result.converged and result.params == pytest.approx(1.3**2, rel=1e-9)
    assert len(calls) < len(result.history) + tuning._MAX_TRIALS


def test_no_trial_leaps_far_beyond_the_last_move(monkeypatch):
    at, tried = tuning._Objective.at, []
    monkeypatch.setattr(tuning._Objective, "at", lambda own, Q: tried.append(Q) or at(own, Q))
    # After one step, this proposes what a curvature learned from noise would.
    gains = optax.piecewise_constant_schedule(-0.4, {1: 1e12})
    monkeypatch.setattr(optax, "lbfgs", lambda **_: optax.scale_by_schedule(gains))
    loss = lambda solution: (solution.cost - 0.5) ** 2
    result = lq.tune(lambda Q: scalar_problem(Q=Q), 1.0, loss, iterations=2, **QUICK)
    assert len(result.history) == 3
    assert np.abs(tried).max() < 1e4


@pytest.mark.slow
def test_interrupt_returns_what_was_reached(monkeypatch):
    step, calls = tuning._Search.step, []

    def interrupted(*args):
        calls.append(1)
        if len(calls) > 3:
            raise KeyboardInterrupt
        return step(*args)

    monkeypatch.setattr(tuning._Search, "step", interrupted)
    result = lq.tune(
        lambda Q: scalar_problem(Q=Q), 1.0, lambda s: s.cost, optimizer=optax.adam(0.1), **QUICK
    )
    assert len(result.history) == 4
    assert result.params == pytest.approx(0.7, abs=0.01)
    assert not result.converged


def test_bad_requests():
    with pytest.raises(ValueError, match="loss must return one real number"):
        lq.tune(lambda Q: scalar_problem(Q=Q), 1.0, lambda solution: solution.x, **QUICK)
    with pytest.raises(ValueError, match="at least one number"):
        lq.tune(scalar_problem, {}, lambda solution: solution.cost)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(1e-3),
        optax.adam(optax.linear_schedule(0, 0.1, 10**6)),
        optax.MultiSteps(optax.adam(0.1), 5),
    ],
    ids=["slow", "warm-up", "accumulated"],
)
@pytest.mark.slow
def test_small_steps_are_not_rest(optimizer):
    loss = lambda solution: (solution.cost - 1) ** 2
    options = {"optimizer": optimizer, "iterations": 30, "progress": False, "ts": [2.0]}
    result = lq.tune(lambda Q: scalar_problem(Q=Q), np.float32(5), loss, **options)
    assert len(result.history) == 31
    assert result.params < 5
    assert not result.converged


@pytest.mark.parametrize("optimizer", [optax.sgd(1.0), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
def test_a_given_optimiser_still_stops_at_the_minimum(optimizer):
    loss = lambda solution: (solution.cost - np.tanh(2)) ** 2
    options = {"optimizer": optimizer, "progress": False, "ts": [2.0]}
    result = lq.tune(lambda Q: scalar_problem(Q=Q), 2.0, loss, **options)
    assert result.converged and len(result.history) < 100
    assert result.params == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_an_optimiser_that_needs_more_than_the_loss_is_named():
    make, optimizer = lambda Q: scalar_problem(Q=Q), optax.contrib.sophia(0.1)
    with pytest.raises(ValueError, match="optimizer must update .* obj_fn"):
        lq.tune(make, 1.0, lambda s: s.cost, optimizer=optimizer, **QUICK)


def observed(make, truth, starts, **options):
    return {
        "x0": starts,
        "u": jax.vmap(lambda x0: lq.solve(make(truth, {"x0": x0}), **options).u)(starts),
    }


def misfit(solution, run):
    return jnp.mean((solution.u - run["u"]) ** 2)


def follower(log, run):
    return lq.NetworkGame(
        0, 1, 0.1, 1, np.eye(3, k=1) + np.eye(3, k=-2), jnp.exp(log), T=2, x0=run["x0"]
    )


def pendulum(log, run):
    cost = lambda t, x, u: jnp.exp(log[0]) * x[0] ** 2 + jnp.exp(log[1]) * x[1] ** 2 + u @ u
    dynamics = lambda t, x, u: jnp.array([x[1], u[0] - jnp.sin(x[0])])
    return lq.NonlinearProblem(dynamics, cost, controls=1, T=2, x0=run["x0"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "size", "memory"), [(follower, 3, None), (follower, 3, 2e5), (pendulum, 2, None)]
)
@pytest.mark.full
def test_weights_are_recovered_from_observed_runs(make, size, memory, monkeypatch):
    if memory:
        monkeypatch.setattr(losses, "device_memory", lambda: memory)
    truth, ts = np.log([2.0, 0.5, 1.5])[:size], np.linspace(0, 2, 11)
    data = observed(make, truth, np.random.default_rng(0).normal(size=(5, size)), ts=ts)
    result = lq.tune(make, 0 * truth, misfit, data=data, ts=ts, progress=False)
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
    each = [
        misfit(lq.solve(make(0 * truth, {"x0": x0}), ts=ts), {"u": u})
        for x0, u in zip(*data.values(), strict=True)
    ]
    assert result.history[0] == pytest.approx(np.mean(each), rel=1e-5)


@pytest.mark.slow
@pytest.mark.full
def test_a_member_that_fails_at_the_start_is_named():
    make, cost = lambda q, Q: scalar_problem(Q=q * Q), lambda solution, _: solution.cost
    with pytest.raises(lq.SolveError, match="1 of 3 solves failed. Member 2: .*finite escape"):
        lq.tune(make, 1.0, cost, data=[1, 2, -5], progress=False)
    with pytest.raises(ValueError, match="loss of nan for member 1 of data"):
        lq.tune(make, 1.0, lambda s, Q: jnp.sqrt(Q * s.cost - 0.1), data=[1, 0.01], progress=False)
    with pytest.raises(ValueError, match="data must be arrays with one common leading axis"):
        lq.tune(make, 1.0, cost, data=(np.ones(2), np.ones(3)))
