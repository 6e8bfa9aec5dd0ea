"""A plain nonlinear solve: what it compiles and when, what it prints, and how it is stopped."""

import copy
import io
import pickle
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from lqjax.interior import driver
from lqjax.interior.ipm.line_search import FilterSearch
from lqjax.interior.ipm.watchdog import Watchdog
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.tableau import Scheme

from .oracles import distance

pytestmark = [pytest.mark.slow, pytest.mark.every_case]


def pendulum(gravity=jnp.sin, effort=jnp.square, x0=(0, 0)):
    return lq.NonlinearProblem(
        lambda t, x, u: jnp.array([x[1], u[0] - gravity(x[0])]),
        lambda t, x, u: effort(u[0]),
        final_cost=lambda x: 50 * ((x[0] - jnp.pi) ** 2 + x[1] ** 2),
        **dict(controls=1, T=6, x0=x0, u_min=-0.8, u_max=0.8),
    )


@pytest.fixture
def compiled():
    """The names of the programs that are compiled."""
    names = []

    def listener(event, *_, fun_name="", **__):
        names.extend(
            [fun_name.removeprefix("jit(").removesuffix(")")] * ("backend_compile" in event)
        )

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)


def log_of(capsys):
    heading, *lines = capsys.readouterr().out.splitlines()
    return dict(
        zip(heading.split(), np.array([line.split() for line in lines], float).T, strict=True)
    )


@pytest.mark.newest
@pytest.mark.parametrize(
    "edit",
    [dict(gravity=lambda a: jnp.tanh(jnp.sin(a))), dict(effort=lambda u: u**2 + jnp.abs(u) ** 3)],
    ids=["dynamics", "a cost that gains a kink"],
)
def test_an_edit_compiles_only_the_model(edit, compiled):
    first, edited = lq.solve(pendulum()), pendulum(**edit)
    # From this start the line search backtracks, which is compiled when it is first reached.
    lq.solve(pendulum(x0=(2, 0)))
    compiled.clear()
    solution = lq.solve(edited)
    at_a_guess, between = (
        {"_transcribed", "rolled_out", "along_axes"},
        {"periods_of", "hidden_kinks"},
    )
    assert "linearised" in compiled
    assert set(compiled) <= {"linearised", "values_along", "_with_unseen", *at_a_guess, *between}
    assert abs(solution.cost / first.cost - 1) > 0.01


def test_options_compile_nothing(compiled):
    varying = lq.Problem(lambda t: jnp.sin(9 * t), 1, 1, 1, T=9, x0=1)
    model, _ = pendulum(), lq.solve(varying)
    lq.solve(model)
    compiled.clear()
    for problem, tolerances in ((model, (1e-2, 1e-5)), (varying, (1e-3, 1e-10))):
        loose, tight = (lq.solve(problem, rtol=rtol) for rtol in tolerances)
        assert int(loose.stats.steps) < int(tight.stats.steps)
    lq.solve(model, verbose=True, max_iterations=99)
    assert not compiled


def test_the_law_is_computed_once_when_it_is_read(compiled):
    """Here that is inside a trace. The model is linear, so the law is known."""
    cost = lambda t, x, u: x[0] * x[0] + u[0] * u[0]
    solution = lq.solve(lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=2, x0=1))
    assert "OK" in repr(solution) and "law_at_outputs" not in compiled
    saved = jax.jit(lambda x: solution.K[:, 0, 0] * x)(1.0)
    assert compiled.count("law_at_outputs") == 1
    assert distance(saved, np.tanh(2 - solution.ts)) < 1e-6
    assert solution.K is solution.K and not isinstance(solution.P, jax.core.Tracer)


@pytest.mark.parametrize(
    "through",
    [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a)), jax.device_get, jax.jit(lambda a: a)],
    ids=["copy", "pickle", "device_get", "jit"],
)
def test_an_unread_law_goes_with_its_solution(through):
    moved, wanted = through(lq.solve(pendulum())), lq.solve(pendulum())
    for name in ("P", "K", "feedforward"):
        np.testing.assert_array_equal(getattr(moved, name), getattr(wanted, name))


def test_both_drivers_take_and_print_the_same_steps(capsys):
    plain, first = lq.solve(pendulum(), verbose=True), log_of(capsys)
    jitted = jax.jit(lambda own: lq.solve(own, verbose=True))(pendulum())
    jax.effects_barrier()
    second = log_of(capsys)
    assert " ".join(first) == "iteration cost residual violation barrier step shift mesh"
    np.testing.assert_array_equal(first["iteration"], 1 + np.arange(plain.stats.iterations))
    assert first["cost"][0] == pytest.approx(50 * np.pi**2)
    assert first["cost"][-1] == pytest.approx(float(plain.cost), rel=1e-3)
    assert first["mesh"][-1] == 2 * plain.stats.steps
    for name in first:
        np.testing.assert_allclose(first[name], second[name], rtol=0.02, atol=1e-11)
    assert jax.tree.structure(plain) == jax.tree.structure(jitted)
    assert max(distance(getattr(plain, name), getattr(jitted, name)) for name in "xuPK") < 1e-8


def test_a_solve_that_is_cut_short_goes_on_from_its_result():
    whole, short = lq.solve(pendulum()), lq.solve(pendulum(), max_iterations=8, throw=False)
    assert short.status == lq.Status.NOT_CONVERGED and np.isnan(short.cost)
    assert repr(short.stats).endswith("iterations=8)")
    with pytest.raises(lq.SolveError, match="max_iterations"):
        short.raise_for_status()
    resumed = lq.solve(pendulum(), guess=short)
    assert resumed.stats.iterations < whole.stats.iterations - 4
    assert distance(resumed.x, whole.x) < 2e-4
    assert lq.solve(pendulum(), max_iterations=int(whole.stats.iterations)).ok


@pytest.mark.full
def test_each_member_has_its_own_limit_and_log(capsys):
    def cost(speed, most):
        solution = lq.solve(pendulum(x0=(0, speed)), max_iterations=most, verbose=True)
        return solution.cost, solution.stats.iterations

    slopes, counts = jax.vmap(jax.grad(cost, has_aux=True))(np.array([0.1, 0.2]), np.array([3, 99]))
    jax.effects_barrier()
    assert counts[0] == 3 < counts[1] < 99 and np.isnan(slopes[0])
    assert len(capsys.readouterr().out.splitlines()) == counts.sum() + 2
    low, high = (lq.solve(pendulum(x0=(0, 0.2 + h)), rtol=1e-6).cost for h in (-1e-3, 1e-3))
    assert slopes[1] == pytest.approx(float(high - low) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("most", [0, -1, 2.5, "9", [1, 2]])
def test_a_bad_limit_is_named(most):
    with pytest.raises(ValueError, match="max_iterations must be a positive integer"):
        lq.solve(pendulum(), max_iterations=most)


@pytest.mark.parametrize("option", [dict(verbose=True), dict(max_iterations=5)])
def test_a_linear_problem_has_no_iterations(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is for nonlinear models"):
        lq.solve(lq.Problem(0, 1, 1, 1, T=1, x0=1), **option)


class Terminal(io.StringIO):
    isatty = lambda self: True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_progress_is_shown_only_where_it_is_watched(stream, monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    lq.solve(pendulum())
    assert ("solving: iteration" in sys.stderr.getvalue()) == (stream is Terminal)


def test_an_interrupt_stops_a_solve_and_leaves_no_trace(monkeypatch):
    class Impatient(io.StringIO):
        def flush(self):
            if self.getvalue().count("\n") > 3:
                raise KeyboardInterrupt

    before = lq.solve(pendulum())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sys, "stdout", Impatient())
        lq.solve(pendulum(), verbose=True)
    assert not driver.python_drives()
    np.testing.assert_array_equal(lq.solve(pendulum()).x, before.x)


@dataclass(frozen=True)
class Timid(FilterSearch):
    def judge(self, memory, now, slope, length, trial):
        own = super().judge(memory, now, slope, length, trial)
        return own._replace(accepted=own.accepted & ((length < 0.3) | (now.violation < 0.1)))


def test_a_replaced_line_search_judges_the_steps(capsys):
    solution = lq.solve(pendulum(), InteriorPoint(line_search=Timid()), verbose=True)
    log = log_of(capsys)
    assert log["step"][log["violation"] > 0.1].max() < 0.3
    assert distance(solution.x, lq.solve(pendulum()).x) < 2e-4


def test_a_watchdog_that_trusts_in_vain_goes_back(capsys):
    method = InteriorPoint(line_search=Timid(), watchdog=Watchdog(trigger=1, tries=1))
    solution, log = lq.solve(pendulum(), method, verbose=True), log_of(capsys)
    assert log["step"][log["violation"] > 0.1].max() > 0.3
    assert np.any(log["cost"][3:10] == log["cost"][:7]) or np.any(
        log["cost"][2:9] == log["cost"][:7]
    )
    assert distance(solution.x, lq.solve(pendulum()).x) < 2e-4


@pytest.mark.full
def test_the_correction_lets_whole_steps_follow_a_circle(capsys):
    """Powell's example of the Maratos effect. Its second state is zero, but not in the guess."""
    model = lq.NonlinearProblem(
        lambda t, x, u: u,
        lambda t, x, u: u @ u / 100,
        final_cost=lambda x: 2 * (x @ x - 1) - x[0],
        final_equality=lambda x: x @ x - 1,
        **dict(controls=2, T=1, x0=[0, 0]),
    )
    lengths = []
    for corrections in (0, 4):
        method = InteriorPoint(corrections=corrections)
        solution = lq.solve(model, method, guess=[np.cos(0.3), np.sin(0.3)], verbose=True)
        np.testing.assert_allclose(solution.x[-1], [1, 0], atol=1e-6)
        lengths.append(log_of(capsys)["step"])
    assert lengths[0].min() < 1 == lengths[1].min()


def test_another_scheme_needs_more_steps_for_the_same_path():
    cost = lambda t, x, u: x @ x + u @ u
    model = lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=9, x0=1)
    usual = lq.solve(model)
    lower = lq.solve(model, InteriorPoint(scheme=Scheme.radau(3)), guess=usual)
    assert lower.stats.steps > usual.stats.steps
    assert distance(lower.x[:, 0], np.cosh(9 - lower.ts) / np.cosh(9)) < 1e-6
    assert distance(lower.K[:, 0, 0], np.tanh(9 - lower.ts)) < 1e-6
