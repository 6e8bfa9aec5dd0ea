"""Switches that lqjax reads from a function's own operations, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad, solve_ivp

import lqjax as lq
from lqjax.problems.breaks import VARIABLE_STEPS, find_breaks
from lqjax.problems.functions import record

T, WIDTH, RATE = 10.0, 1e-3, -0.2
KNOTS = np.array([0.0, 1.5, 2.0, 9.0])


@pytest.mark.newest
def test_signals_vanish_at_the_kinks_in_the_vectors_and_are_differentiable():
    def signals(wall):
        cost = lambda t, x, u: jax.nn.relu(x[0] - wall) ** 2 + jnp.clip(u[0], -1, t)
        return record(cost, float, arguments=(2, 1)).signals(0.5, jnp.array([3.0, 7]), jnp.ones(1))

    assert np.abs(signals(1.0)) == pytest.approx([2, 2, 0.5])
    assert jax.jacrev(signals)(1.0) == pytest.approx([-1, 0, 0])
    assert record(lambda t: jnp.tanh(t) + t**2, float).signals(1.0).shape == (0,)


def _steps_at(s, t):
    return lax.scan(lambda sum_, k: (sum_ + (t > k * s), None), 0.0, jnp.arange(1.0, 3))[0]


LAPS = np.arange(1, 511)
# Each function of (s, t), and its switches as a function of s.
SWITCHES = {
    "a window": (lambda s, t: 1.0 * ((t - s) ** 2 < 1e-12), lambda s: [s - 1e-6, s + 1e-6]),
    "its expansion": (
        lambda s, t: 1.0 * (t * t - 2 * s * t + s * s < 1e-4),
        lambda s: [s - 0.01, s + 0.01],
    ),
    "a wave": (lambda s, t: jnp.sign(jnp.sin(50 * s * t)), lambda s: LAPS * np.pi / (50 * s)),
    "a duty cycle": (
        lambda s, t: 1.0 * (t % s < 1e-7),
        lambda s: [k * s + w for k in range(4) for w in (0, 1e-7)][1:],
    ),
    "an index": (lambda s, t: jnp.arange(4.0)[(t / s).astype(int)], lambda s: LAPS[:3] * s),
    "round": (lambda s, t: jnp.round(t / s), lambda s: (LAPS[:3] - 0.5) * s),
    "interp": (lambda s, t: jnp.interp(2 * t - s, KNOTS, KNOTS**2), lambda s: (KNOTS + s) / 2),
    "Sampled": (lambda s, t: lq.Sampled(KNOTS, KNOTS, "hold")(t - s), lambda s: KNOTS[:3] + s),
    "cond": (lambda s, t: lax.cond(t > s, lambda: abs(t - 2 * s), lambda: t), lambda s: [s, 2 * s]),
    "scan": (_steps_at, lambda s: [s, 2 * s]),
    "a flat side": (lambda s, t: jnp.sign(jnp.maximum(s - t, 0)), lambda s: [s]),
    "max of an array": (lambda s, t: jnp.array([t, s]).max(), lambda s: [s]),
    "a root of a square": (lambda s, t: (t - s) / jnp.sqrt((t - s) ** 2), lambda s: [s]),
    "gentle ramps": (lambda s, t: jnp.exp(-((t - s) ** 2)) * jnp.tanh(jnp.sin(t)), lambda s: []),
}


@pytest.mark.parametrize("name", SWITCHES)
@pytest.mark.newest
def test_switches_and_their_slopes(name):
    function, expected = SWITCHES[name]

    def found(s):
        functions = [record(lambda t: function(s, t), float)]
        return find_breaks(
            functions, jnp.zeros(0), [], tuple(jnp.array([0, T])), VARIABLE_STEPS
        ).times

    times, slopes = jax.jit(lambda s: jax.jvp(found, (s,), (1.0,)))(3.21)
    wanted, rates = jax.jvp(lambda s: jnp.array(expected(s), float), (3.21,), (1.0,))
    np.testing.assert_allclose(times[times < T], wanted, atol=1e-11, rtol=0)
    np.testing.assert_allclose(slopes[times < T], rates, atol=1e-8)


# Pulses in v = (t − s) / WIDTH, with the stretch of v that holds each.
PULSES = [
    (lambda v: jnp.where((v > 0) & (v < 1), 1.0, 0), (0, 1)),
    (lambda v: jnp.maximum(1 - jnp.abs(v), 0), (-1, 0, 1)),
    (lambda v: jnp.exp(-(v**2)), (-8, 0, 8)),
    (lambda v: jnp.tanh(v) - jnp.tanh(v - 2), (-20, 0, 22)),
    (lambda v: jax.nn.sigmoid(v) * jax.nn.sigmoid(-v), (-40, 0, 40)),
]
PLACES = np.array([3.21, 5.0, 0.77, 9.1, 6.4321])


def kick(s, which):
    """One of the pulses at s. All are in its program, so that one compilation serves."""
    return lambda t: jnp.stack([pulse((t - s) / WIDTH) for pulse, _ in PULSES]) @ which / WIDTH


def kicked(c, **more):
    """x′ = RATE x + u + c from 0, at the cost x(T)² + ∫u²."""
    return lq.Problem(RATE, 1, 0, 1, **dict(QT=1, c=c, T=T, x0=0) | more)


def kicked_model(c, **more):
    dynamics, cost = lambda t, x, u: RATE * x + u + c(t), lambda t, x, u: u @ u
    given = dict(final_cost=lambda x: x @ x, controls=1, T=T, x0=[0.0]) | more
    return lq.NonlinearProblem(dynamics, cost, **given)


def cost_of_drift(drift):
    """For the x(T) that c alone would give."""
    return drift**2 / (1 + np.expm1(2 * RATE * T) / (2 * RATE))


def drift_of_window(start, end):
    return (np.e ** (RATE * (T - start)) - np.e ** (RATE * (T - end))) / RATE


@pytest.fixture(scope="module")
def drifts():
    def area(pulse, edges):
        faded = lambda v: float(pulse(v)) * np.exp(-RATE * WIDTH * v)
        return sum(
            quad(faded, *ends, epsabs=1e-13)[0] for ends in zip(edges, edges[1:], strict=False)
        )

    return np.array([area(jax.jit(pulse), edges) for pulse, edges in PULSES]) * np.exp(
        RATE * (T - PLACES)
    )


def _stiffly(c):
    # A fast state that nothing drives sends the solve down the stiff route.
    A, both = np.diag([RATE, -1e5]), lambda t: jnp.array([c(t), 0])
    return lq.solve(lq.Problem(A, [1, 0], 0, 1, QT=np.eye(2), c=both, T=T, x0=[0, 1]))


def _as_team(c):
    return lq.solve(
        lq.Game(RATE, [0.5, 0.5], [0, 0], [0.5, 0.5], QT=[0.5, 0.5], c=c, T=T, x0=0).cooperative(
            [1, 1]
        )
    )


full, slow = pytest.mark.full, pytest.mark.slow
ROUTES = [
    pytest.param(lambda c: lq.solve(kicked(c)), 1e-7, id="default", marks=slow),
    pytest.param(lambda c: lq.solve(kicked_model(c)), 1e-5, id="nonlinear", marks=slow),
    pytest.param(lambda c: lq.solve(kicked(c), steps=10), 1e-5, id="fixed", marks=full),
    pytest.param(lambda c: lq.solve(kicked(c), lq.SP6(), steps=70), 1e-5, id="SP6", marks=full),
    pytest.param(lambda c: lq.solve(kicked(c), lq.SP4()), 1e-7, id="variable SP4", marks=full),
    pytest.param(lambda c: lq.solve(kicked(c), ts=[5.0, T]), 1e-7, id="few outputs", marks=full),
    pytest.param(_stiffly, 1e-7, id="stiff", marks=full),
    pytest.param(_as_team, 1e-7, id="cooperative", marks=full),
    pytest.param(
        lambda c: lq.solve(lq.constrained(kicked(c), u_max=50), rtol=1e-6),
        1e-4,
        id="constrained",
        marks=full,
    ),
]


@pytest.mark.parametrize(("route", "rtol"), ROUTES)
def test_a_batch_of_narrow_pulses_and_the_slopes_in_their_times(route, rtol, drifts):
    def total(places):
        costs = jax.vmap(lambda *member: route(kick(*member)).cost)(places, np.eye(len(PULSES)))
        return costs.sum(), costs

    slopes, costs = jax.grad(total, has_aux=True)(PLACES)
    np.testing.assert_allclose(costs, cost_of_drift(drifts), rtol=rtol)
    np.testing.assert_allclose(slopes, -2 * RATE * cost_of_drift(drifts), rtol=100 * rtol)


def duty_cycle(period, share):
    return lambda t: jnp.where(t % period < share * period, 1 / share, 0)


def duty_cost(period, share, laps):
    starts = period * np.arange(laps)
    return cost_of_drift(drift_of_window(starts, starts + share * period).sum() / share)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(lambda c: lq.solve(kicked(c), lq.DormandPrince()), id="variable", marks=slow),
        pytest.param(lambda c: lq.solve(kicked(c), steps=10), id="fixed", marks=full),
        pytest.param(_stiffly, id="stiff", marks=full),
        pytest.param(lambda c: lq.solve(kicked_model(c)), id="nonlinear", marks=full),
    ],
)
def test_hundreds_of_switches_in_forward_mode(route):
    at = jnp.array([0.0499, 0.01])
    cost = jax.jit(lambda p: jax.jvp(lambda p: route(duty_cycle(*p)).cost, (p,), (at,)))
    np.testing.assert_allclose(cost(at), jax.jvp(lambda p: duty_cost(*p, 201), (at,), (at,)), 1e-6)


@slow
def test_more_switches_than_room_are_solved_or_refused_by_name():
    def solved(period):
        return lq.solve(kicked(duty_cycle(period, 0.3)), lq.DormandPrince(), throw=False)

    period = T / 4200.5
    assert solved(period).cost == pytest.approx(duty_cost(period, 0.3, 4201), rel=1e-7)
    with pytest.raises(lq.SolveError, match="switch more often"):
        lq.solve(kicked(duty_cycle(period, 1e-5)), lq.DormandPrince())


@full
def test_a_slope_is_nan_where_jumps_found_no_room():
    cost = lambda period: lq.solve(kicked(duty_cycle(period, 0.3)), throw=False).cost
    assert np.isnan(jax.grad(cost)(T / 4200.5))


@full
def test_a_mesh_grows_to_hold_its_switches_or_says_so():
    model, period = lambda period: kicked_model(duty_cycle(period, 0.01)), T / 300.5
    assert lq.solve(model(period)).cost == pytest.approx(duty_cost(period, 0.01, 301), rel=1e-6)
    assert jax.jit(lambda p: lq.solve(model(p)).status)(period) == lq.Status.NOT_CONVERGED


@slow
def test_an_early_piece_of_the_horizon_stays_on_its_side_of_a_jump():
    # Its own times are rounded far more finely than those of the whole horizon.
    stepper = lq.Stepper(kicked(until(0.013), QT=0), None, 500)
    x = stepper.step(stepper.init())[0].x[0]
    assert x == pytest.approx(drift_of_window(0, 0.013) * np.exp(RATE * (0.02 - T)), rel=1e-9)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(
            lambda c: lq.solve(kicked(c, breakpoints=[5]), lq.DormandPrince(), ts=[5.0]),
            id="variable",
            marks=slow,
        ),
        pytest.param(lambda c: lq.solve(kicked(c), lq.SP6(), steps=10), id="fixed", marks=full),
        pytest.param(_stiffly, id="stiff", marks=full),
        pytest.param(lambda c: lq.solve(kicked_model(c)), id="nonlinear", marks=full),
    ],
)
def test_jumps_at_one_time_have_their_own_slopes(route):
    # They also meet a fixed jump, a breakpoint, an output time and the end of an equal step.
    heights, at = np.array([1.0, -3, 0.5]), jnp.array([5.0, 5.0])
    c = lambda s: lambda t: heights @ (t < jnp.append(s, 5))
    exact = lambda s: cost_of_drift(heights @ drift_of_window(0, jnp.append(s, 5)))
    np.testing.assert_allclose(jax.grad(lambda s: route(c(s)).cost)(at), jax.grad(exact)(at), 1e-6)


@full
def test_two_halves_of_one_switch_stay_together_and_have_a_second_derivative():
    # With x′ = u, 1/P grows backward at the rate 1/R.
    R = lambda s: lambda t: (t < s[0]) * 2.0 + (t >= s[0]) * 0.5
    cost = lambda s: (
        lq.solve(lq.Problem(0, 1, 0, R(s**2), QT=1, T=T, x0=1), lq.DormandPrince()).cost
    )
    exact, at = lambda s: 1 / (1 + s[0] ** 2 / 2 + 2 * (T - s[0] ** 2)), jnp.array([1.7])
    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(derivative(cost)(at), derivative(exact)(at), 1e-6)


def until(s):
    return lambda t: jnp.where(t < s, 1.0, 0)


def _pulsed(s):
    return lambda t: jnp.where(abs(t - s) < WIDTH, 0.5 / WIDTH, 0)


def _pulse_drift(s):
    return drift_of_window(s - WIDTH, s + WIDTH) * 0.5 / WIDTH


def _stepped(s):
    stepper = lq.Stepper(kicked(_pulsed(s), QT=0), lq.SP6(), 20)
    return lax.scan(lambda state, _: stepper.step(state), stepper.init(), length=20)[0].x[0]


def _evaluated(s):
    return lq.solve(kicked(_pulsed(s), QT=0), ts=[T]).evaluate(9.0).x[0] * np.exp(RATE)


def _noise_cost(s):
    return lq.solve(lq.Problem(RATE / 2, 0, 0, 1, QT=1, noise=_root_of(s), T=T, x0=0)).cost


def _root_of(s):
    return lambda t: jnp.sqrt(0.5 / WIDTH) * (abs(t - s) < WIDTH)


def _unobserved(s):
    problem = lq.Problem(RATE / 2, 0, 0, 1, QT=1, noise=_root_of(s), T=T, x0=0)
    filter_ = lq.kalman(problem, 0, 1)
    return (filter_.covariance[-1, 0, 0] + filter_.cost) / 2


def _aimed(s):
    # The least effort that undoes a drift.
    effort = lq.solve(kicked(_pulsed(s), QT=0, xT=0)).cost
    return jnp.sqrt(effort * np.expm1(2 * RATE * T) / (2 * RATE))


@full
@pytest.mark.parametrize("result", [_stepped, _evaluated, _noise_cost, _unobserved, _aimed])
def test_other_results_see_a_pulse_and_its_slope(result):
    found, exact = (jax.value_and_grad(f)(3.21) for f in (result, _pulse_drift))
    np.testing.assert_allclose(found, exact, 1e-6)


@full
@pytest.mark.parametrize("traced", [False, True])
def test_nash_gap_sees_a_pulse(traced):
    # Against a player who ignores the pulse, the gap is what the best reply saves.
    game = lambda c: lq.Game(RATE, [1, 0], [0, 0], [1, 1], QT=[1, 1], c=c, T=T, x0=0)
    gap = lambda s: lq.nash_gap(game(_pulsed(s)), lq.solve(game(0)))[0]
    drift = _pulse_drift(3.21)
    found = (jax.jit(gap) if traced else gap)(3.21)
    assert found == pytest.approx(drift**2 - cost_of_drift(drift), rel=1e-6)


@full
def test_tune_and_sweep_move_a_switch():
    make, goal = lambda s: kicked(until(s)), cost_of_drift(drift_of_window(0, 6.0))
    tuned = lq.tune(make, 3.21, lambda solution: (solution.cost - goal) ** 2, progress=False)
    assert tuned.converged and tuned.params == pytest.approx(6, rel=1e-5)
    costs = lq.sweep(lambda s: kicked(_pulsed(s)), PLACES).cost
    np.testing.assert_allclose(costs, cost_of_drift(_pulse_drift(PLACES)), 1e-7)


@slow
def test_smooth_coefficients_keep_their_equal_steps():
    c = lambda t: jnp.exp(-((t - 3) ** 2)) + jnp.tanh(jnp.sin(t)) / (1 + t**2)
    assert lq.solve(kicked(c), steps=40).stats.steps == 40


def _outside(function, *numbers, **options):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), *numbers, **options)


def _inside(t, start):
    return np.float64((np.asarray(start) < t) & (np.asarray(t) < start + T / 100))


def _hidden_pulse(start, **options):
    return lambda t: lax.cond(t < 20, lambda: _outside(_inside, t, start, **options), lambda: 0.0)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(
            lambda c: lq.solve(kicked(c, breakpoints=[1]), ts=[T]), id="linear", marks=full
        ),
        pytest.param(lambda c: lq.solve(kicked_model(c), rtol=1e-3), id="nonlinear", marks=full),
    ],
)
def test_a_pulse_in_a_callback_is_found_everywhere(route):
    for start in np.linspace(0.13, 9.7, 20):
        exact = cost_of_drift(drift_of_window(start, start + T / 100))
        assert route(_hidden_pulse(start, vmap_method="broadcast_all")).cost == pytest.approx(
            exact, rel=2e-3
        )


@slow
@pytest.mark.newest
def test_a_switch_moves_past_a_callback_that_jumps():
    c = lambda s: lambda t: until(s)(t) + _hidden_pulse(6.0)(t)
    cost = lambda s: (
        lq.solve(kicked(c(s), breakpoints=[1]), lq.DormandPrince(), ts=[T], rtol=1e-6).cost
    )
    exact = lambda s: cost_of_drift(drift_of_window(0, s) + drift_of_window(6, 6.1))
    np.testing.assert_allclose(*(jax.jvp(f, (3.21,), (1.0,)) for f in (cost, exact)), 1e-5)


@jax.custom_vjp
def _sine(a):
    return jnp.sin(a)


_sine.defvjp(lambda a: (_sine(a), jnp.cos(a)), lambda slope, cotangent: (slope * cotangent,))


@jax.custom_jvp
def _outside_sine(a):
    return _outside(np.sin, a)


_outside_sine.defjvp(lambda a, da: (_outside_sine(*a), _outside_sine(a[0] + np.pi / 2) * da[0]))


def _looped_sine(a):
    """Its series, until the terms vanish."""

    def add(state):
        k, term, total = state
        return k + 2, -term * a * a / ((k + 1) * (k + 2)), total + term

    going = lambda state: (abs(state[1]) > 1e-18) | (state[0] < 5)
    return lax.while_loop(going, add, (1.0, a, 0 * a))[2]


SINES = [_sine, _looped_sine, _outside_sine]


@pytest.mark.parametrize("sine", SINES)
@pytest.mark.newest
def test_one_mode_of_derivative_serves_for_all(sine):
    def hessians(sine, p):
        cost = record(lambda t, x: sine(p * x[0]) * x[1], float, arguments=(2,), name="cost")
        return jax.vmap(jax.hessian(lambda x: cost(0.0, x)))(jnp.array([[0.3, 2], [1.1, -1]]))

    found, exact = (
        jax.jit(jax.jacrev(hessians, 1), static_argnums=0)(f, 0.7) for f in (sine, jnp.sin)
    )
    np.testing.assert_allclose(found, exact, atol=1e-12)


@full
@pytest.mark.parametrize("sine", SINES)
def test_such_functions_serve_in_models(sine):
    def costs(p, sine):
        dynamics = lambda t, x, u: u + sine(p * x[0]) + _outside(np.cos, t)
        model = lq.NonlinearProblem(
            dynamics, lambda t, x, u: x @ x + u @ u, controls=1, T=2, x0=[1.0]
        )
        linear = lq.Problem(lambda t: sine(p * t), 1, 1, 1, T=2, x0=1)
        return lq.solve(model).cost + lq.solve(linear).cost

    slope = float(costs(0.7001, jnp.sin) - costs(0.6999, jnp.sin)) / 2e-4
    assert jax.grad(costs)(0.7, sine) == pytest.approx(slope, rel=1e-5)


@full
def test_the_law_of_a_game_that_calls_back_in_t_has_a_slope():
    def gain(p):
        dynamics = lambda t, x, u: u[:1] + u[1:] + jnp.sin(p * x) * _outside(np.cos, t)
        costs = [lambda t, x, u, i=i: x @ x + u[i] ** 2 for i in range(2)]
        return lq.solve(lq.NonlinearGame(dynamics, costs, controls=[1, 1], T=2, x0=1)).K[0, 0, 0]

    assert jax.grad(gain)(0.7) == pytest.approx(float(gain(0.701) - gain(0.699)) / 2e-3, rel=1e-3)


def test_a_derivative_that_a_callback_lacks_is_refused_by_name():
    cost = lambda t, x, u: u @ u + _outside(np.cos, x[0])
    with pytest.raises(ValueError, match="cost must be differentiable.*callback"):
        lq.solve(lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=1, x0=[1.0]))


def _limited(limit):
    """x′ = u from 1, at the cost ∫u² alone."""
    dynamics, cost = lambda t, x, u: u, lambda t, x, u: u @ u
    return lq.NonlinearProblem(dynamics, cost, controls=1, T=50, x0=[1.0], x_max=limit)


@slow
def test_a_constraint_at_an_instant_is_kept_or_refused():
    sinc = lambda t: jnp.where(t == 0, 1, jnp.sin(t) / t)
    limit = lambda when, height: lambda t: jnp.where(t == when, height, 3 + sinc(t))
    with pytest.raises(ValueError, match=r"x_max\[0\].*t == 12.3456.*broken there by 5"):
        lq.solve(_limited(limit(12.3456, -4.0)))
    assert lq.solve(_limited(limit(12.3456, 2.0))).cost == pytest.approx(0, abs=1e-6)
    # The mesh has a point at the middle of the horizon.
    assert lq.solve(_limited(limit(25.0, -4.0))).cost == pytest.approx(1, rel=1e-4)


@full
def test_a_constraint_in_a_narrow_window_is_kept():
    limit = lambda s: lambda t: jnp.where(abs(t - s) < WIDTH, -4.0, 9)
    cost = jax.value_and_grad(lambda s: lq.solve(_limited(limit(s))).cost)
    np.testing.assert_allclose(cost(25.0), [25 / (25 - WIDTH), -25 / (25 - WIDTH) ** 2], 1e-3)


@full
def test_a_bound_holds_from_the_time_at_which_it_tightens():
    for s in (7.7, 25.0, 41.0):
        solution = lq.solve(_limited(lambda t, s=s: jnp.where(t > s, -4.0, 9)))
        assert solution.cost == pytest.approx(25 / s, rel=1e-4)


JUMPS = [
    lambda v: v[0] / abs(v[0]),
    lambda v: abs(v[0]) / v[0],
    lambda v: v[0] / jnp.sqrt(v[0] * v[0]),
    lambda v: v[0] * lax.rsqrt(v[0] ** 2),
    lambda v: v[0] * (v[0] ** 2) ** -0.5,
    lambda v: v[0] / jnp.linalg.norm(v),
    lambda v: jnp.arctan(1 / v[0]),
]
NO_JUMPS = [lambda v: abs(v[0]) / 2, lambda v: v[0] / (1 + v @ v), jnp.linalg.norm]


@pytest.mark.newest
def test_a_kink_over_a_pole_may_jump():
    jumps = lambda f: record(lambda t, v: f(v), float, arguments=(2,)).program.jumps
    assert all(map(jumps, JUMPS)) and not any(map(jumps, NO_JUMPS))


@full
@pytest.mark.parametrize("sign", JUMPS[:3])
def test_a_path_across_such_a_jump_is_refused(sign):
    cost = lambda t, x, u: u @ u + 2 + 2 * sign(x)
    model = lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=2, x0=[1.0], xT=[-1.1])
    with pytest.raises(lq.SolveError, match="crosses a jump"):
        lq.solve(model, rtol=1e-2)


def _hurried(price):
    """x′ = u from 0 to 3, at the cost ∫u² + price(t) dt, for as long as is best."""
    cost = lambda t, x, u: u @ u + price(t)
    return lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=2, x0=[0.0], xT=[3], T_max=9)


@full
def test_a_free_horizon_takes_kinks_and_refuses_jumps_and_pulses():
    def price(kink=0.0, jump=0.0, pulse=0.0, s=1.234):
        peak = lambda t: jnp.maximum(1 - abs(t - s) / 1e-4, 0) * 1e4
        return lambda t: 1 + kink * jnp.maximum(1 - t, 0) + jump * (t < s) + pulse * peak(t)

    for harmless, cost in ((price(kink=1.0), 6.5), (price(pulse=1.0, s=7.0), 6)):
        assert lq.solve(_hurried(harmless)).cost == pytest.approx(cost, rel=1e-4)
    for refused in (price(jump=1.0), price(pulse=1.0)):
        with pytest.raises(lq.SolveError, match="no function may jump in t.*1.23"):
            lq.solve(_hurried(refused))


@full
def test_replanning_meets_each_pulse_as_it_comes():
    model = kicked_model(duty_cycle(0.7, 1e-3))

    def replan(guess, t):
        solution = lq.solve(model.shifted(t, jnp.zeros(1)), guess=guess)
        return solution, solution.cost

    starts = np.array([0.1, 0.65, 3.0])
    costs = lax.scan(replan, lq.solve(model), starts)[1]
    for t, cost in zip(starts, costs, strict=True):
        edges = np.clip(0.7 * np.arange(30)[:, None] + [0, 7e-4] - t, 0, T)
        assert cost == pytest.approx(cost_of_drift(1e3 * drift_of_window(*edges.T).sum()), rel=1e-6)


@full
@pytest.mark.parametrize("seed", range(10))
def test_switching_plants_against_scipy(seed):
    rng = np.random.default_rng(seed)
    A, Q = rng.normal(size=(2, 2, 2)), 10 ** rng.uniform(-1, 1, 2)

    def plant(p, xp):
        s, w, period = p
        A_at = lambda t: xp.where(t < s, A[0], A[1]) + xp.exp(-(((t - 2) / w) ** 2)) / w * A[0]
        return A_at, lambda t: xp.eye(2) * xp.where(t % period < 0.01, 50 * Q[0], Q[1])

    def by_scipy(p):
        (A_at, Q_at), P = plant(p, np), np.zeros(4)
        laps = p[2] * np.arange(20)
        edges = np.unique(
            np.clip([0, 4, p[0], *(2 + p[1] * np.arange(-6, 7)), *laps, *laps + 0.01], 0, 4)
        )
        for early, late in zip(edges[-2::-1], edges[:0:-1], strict=True):

            def slope(t, P, early=early, late=late):
                t, P = np.clip(t, early + 1e-13, late - 1e-13), P.reshape(2, 2)
                return (P[:, 1:] @ P[1:] - A_at(t).T @ P - P @ A_at(t) - Q_at(t)).ravel()

            P = solve_ivp(slope, (late, early), P, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return P[0]

    def cost(p):
        A_at, Q_at = plant(p, jnp)
        return lq.solve(lq.Problem(A_at, [0, 1], Q_at, 1, T=4, x0=[1, 0])).cost

    p = np.array([rng.uniform(0.5, 3.5), 10 ** rng.uniform(-3.3, -1), rng.uniform(0.3, 0.9)])
    value, slopes = jax.value_and_grad(cost)(p)
    differences = [(by_scipy(p + step) - by_scipy(p - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert value == pytest.approx(by_scipy(p), rel=1e-7)
    np.testing.assert_allclose(slopes, differences, atol=1e-5 * np.abs(differences).max())
