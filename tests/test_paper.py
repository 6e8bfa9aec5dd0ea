"""The paper's three examples."""

import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from lqjax.examples import pollution_game

from .oracles import double_integrator

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
FIRST, SECOND = 3.4923900417535024, 1.3524337053706846


def second_example():
    return pollution_game(a=2.0, c=(100 + np.arange(1, 11)) / 2)


def third_example(c=5.5):
    return pollution_game(1, a=lambda t: 2 + jnp.tanh(5 * (t - 0.5)), c=c, rho=0.1)


@pytest.mark.parametrize(
    ("make", "final"),
    [
        (pollution_game, FIRST),
        (second_example, SECOND),
        (third_example, 1.3448347853150537),
        (lambda: third_example(50.5), 1.3532513581501125),
    ],
)
@pytest.mark.slow
def test_final_state(make, final):
    assert lq.solve(make(), rtol=1e-13).x[-1, 0] == pytest.approx(final, rel=1e-12)


def test_cost_is_integrated_and_not_read_from_P():
    solution = lq.solve(pollution_game(), rtol=1e-13)
    assert solution.cost[0] == pytest.approx(7.53830773854, rel=1e-11)
    assert 100 * solution.P[0, 0, 0, 0] == pytest.approx(7.681, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "final", "method", "error"),
    [
        slow(pollution_game, FIRST, lq.SP2(), 3.0e-3),
        slow(pollution_game, FIRST, lq.SP4(), 2.5e-7),
        (pollution_game, FIRST, lq.SP6(), 3.5e-11),
        slow(second_example, SECOND, lq.NearIntegrable((4, 2)), 3.8e-6),
        slow(second_example, SECOND, lq.NearIntegrable((8, 4)), 1.8e-8),
    ],
)
def test_error_at_four_steps(make, final, method, error):
    solution = lq.solve(make(), method, steps=4)
    assert abs(solution.x[-1, 0] - final) == pytest.approx(error, rel=0.05)
    assert error / 10 < 1.05 * solution.error < error
    assert np.abs(solution.defect).max() < (1e-13 if isinstance(method, lq.Splitting) else 1e-4)


@pytest.mark.filterwarnings("ignore:With . steps")
@pytest.mark.parametrize(
    ("kind", "at_one_step"), [(lq.SP2, None), (lq.SP4, -2e-3), (lq.SP6, -3e-2)]
)
@pytest.mark.slow
def test_positivity_of_the_printed_algorithm(kind, at_one_step):
    def final_P(steps):
        # Repeated breakpoints make empty steps, so one compiled solve serves every count.
        grid = np.minimum(np.arange(1, 32) / steps, 1)
        game = third_example()._with(breakpoints=jnp.asarray(grid))
        return float(lq.solve(game, kind(restart_every=None), steps=1).P[-1, 0, 0, 0])

    # SP4 and SP6 also go negative at some odd counts.
    counts = (2, 4, 8, 16, 32) if at_one_step else range(1, 33)
    assert min(map(final_P, counts)) > -1e-8
    assert at_one_step is None or final_P(1) == pytest.approx(at_one_step, rel=0.3)


@pytest.mark.slow
def test_printed_algorithm_warns_when_it_goes_unstable():
    with pytest.warns(UserWarning, match="estimated error"):
        solution = lq.solve(double_integrator(T=20.0), lq.SP4(restart_every=None), steps=100)
    assert np.abs(solution.defect).max() > 1e-3


@pytest.mark.parametrize(
    ("T", "options"), [(100, {}), (1000, {}), (1000, {"method": lq.SP6(), "steps": 10_000})]
)
@pytest.mark.slow
def test_restarts_keep_long_horizons_stable(T, options):
    solution = lq.solve(double_integrator(T=T), **options)
    np.testing.assert_allclose(solution.P[0], [[3**0.5, 1], [1, 3**0.5]], atol=1e-12)
    np.testing.assert_allclose(solution.P[-1], 0, atol=1e-12)
    np.testing.assert_array_equal(solution.P, solution.P.mT)
    assert np.linalg.eigvalsh(solution.P).min() >= -solution.error
    assert np.abs(solution.x[-1]).max() < 1e-30
