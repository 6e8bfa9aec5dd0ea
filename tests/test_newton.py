"""Newton's direction, its regularisation and the line search, each without a solve."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import lqjax as lq
from lqjax.interior.ipm.line import Line, Trial
from lqjax.interior.ipm.line_search import FilterSearch, Merit
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.ipm.watchdog import Watch
from lqjax.interior.newton.condensing import condense
from lqjax.interior.newton.direction import direction
from lqjax.interior.newton.elimination import swept
from lqjax.interior.newton.factors import Workspace, factor
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle.stages import linearised
from lqjax.interior.scheme.conditions import Collocation, Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.nonlinear.transcription import Transcription

METHOD = InteriorPoint()
MESH = Mesh(np.array([0, 0.2, 0.7, *[1] * 6]), np.int32(3), METHOD.scheme)
ONE, NO = np.float64(1), np.False_


def swing(t, x, u):
    return jnp.array([x[1] + t * u[-1], u[0] * jnp.cos(x[0]) - jnp.sin(x[0])])


def control():
    return lq.NonlinearProblem(
        swing,
        lambda t, x, u: 9 + x @ x + u @ u + x[0] * u[0] / 2,
        final_cost=lambda x: jnp.cosh(x[1]),
        **dict(controls=2, T=1, T_min=0.5, T_max=2, x0=[0.3, 0], u_max=[1, 2], xT=[1], CT=[[1, 1]]),
        path_constraint=lambda t, x, u: x[0] ** 2 + u[1] - 2,
    )


def game():
    return lq.NonlinearGame(
        swing,
        [lambda t, x, u: x @ x + u[:2] @ u[:2], lambda t, x, u: (x[0] - u[0]) ** 2 + u[2] ** 2],
        **dict(controls=[2, 1], T=1, x0=[0.3, 0], x_max=[2, 3], u_min=-2),
        final_equality=[None, lambda x: x[0] * x[1] - 1],
    )


def posed(model, spread):
    """The barrier problem, and a seeded iterate with the same sign of slacks as any other."""
    problem, rng = Transcription(model), np.random.default_rng(0)
    layout, start = problem.layout, problem.frame.start()
    on, width = Collocation.of(layout, MESH), layout.states + layout.controls
    stages = lambda k: on.mesh.only_used(spread * rng.normal(size=(*MESH.shape, k)))
    slack, multiplier = rng.uniform(0.5, 2, (2, len(on.row_weights)))
    z = jnp.pad(start, (0, layout.controls)) + stages(width)
    now = Iterate(start, z, stages(layout.costates), slack * on.is_inequality, multiplier)
    scales = Scales.given(layout, np.ones(width))._replace(curvature=np.ones(layout.controls))
    return problem, Subproblem(on, scales, np.float64(0.1), NO, METHOD.barrier), now


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("model", [control, game])
def test_the_direction_is_that_of_a_dense_solve(model):
    problem, own, now = posed(model(), 0.05)
    on, (flat, unflatten) = own.on, ravel_pytree(now)
    dual_shift = np.where(on.is_hard, 0, 1e-2)

    def residual(flat):
        moved = unflatten(flat)
        found = own.residual(moved, linearised(problem, on.differentiable(), moved, ONE))
        rows = found.rows - dual_shift * (moved.multiplier - now.multiplier)
        return ravel_pytree(found._replace(rows=rows))[0]

    @jax.jit
    def swept_direction():
        about = linearised(problem, on, now, ONE)
        matrix = condense(on, now, about, own.objective, dual_shift)
        factors = factor(on, matrix, np.zeros(about.diagonal.shape[-1]), NO, None)
        return direction(on, now, about, matrix, factors, own.residual(now, about), exact=True)

    used = lambda k: np.broadcast_to(MESH.used[:, None, None], (*MESH.shape, k))
    free = np.arange(on.layout.states) == problem.plant.n
    rows, k, n, m = (
        (on.is_inequality, on.row_weights > 0),
        on.layout.costates,
        len(free),
        on.layout.controls,
    )
    marked = lambda *masks: np.flatnonzero(np.concatenate([np.ravel(mask) for mask in masks]))
    unknowns, conditions = (
        marked(free, used(n + m), used(k), *rows),
        marked(free, used(k + m), used(n), *rows),
    )
    jacobian = np.asarray(jax.jit(jax.jacfwd(residual))(flat))[np.ix_(conditions, unknowns)]
    wanted = np.linalg.solve(jacobian, -np.asarray(jax.jit(residual)(flat))[conditions])
    found = ravel_pytree(swept_direction())[0][unknowns]
    np.testing.assert_allclose(found, wanted, atol=1e-9 * np.abs(wanted).max())


@pytest.mark.slow
def test_the_curvature_is_shifted_only_past_a_conjugate_point_and_no_more_than_it_needs():
    """With x′ = u, ∫ u² − a x² dt is convex on [0, 1] while a < π²/4."""

    @jax.jit
    def shift_at(a):
        cost = lambda t, x, u: u[0] ** 2 - a * x[0] ** 2
        model = lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=1, x0=0)
        problem, own, now = posed(model, 0.0)
        about, none = linearised(problem, own.on, now, ONE), np.zeros(0)
        matrix, rules = condense(own.on, now, about, own.objective, none), METHOD.regularisation
        work = Workspace.blank(own.on)._replace(matrix=matrix)
        shift, factors = rules.convexified(own, work, rules.start(0 * ONE), ~NO, ONE, None)
        return shift, factors.convex, rules.shifted(own, matrix, shift / 4, NO, ONE).convex

    assert shift_at(0.999 * np.pi**2 / 4)[:2] == (0, True)
    for excess in (1.001, 2, 50):
        shift, convex, with_less = shift_at(excess * np.pi**2 / 4)
        assert shift > 0 and convex and not with_less


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_sweep_operator(symmetric):
    H = np.random.default_rng(0).normal(size=(5, 5))
    H = (H @ H.T if symmetric else H) + 4 * np.eye(5)
    A, B, C, back = H[:2, :2], H[:2, 2:], H[2:, :2], np.linalg.inv(H[2:, 2:])
    found, positive = swept(H, 3, symmetric)
    np.testing.assert_allclose(found, np.block([[A - B @ back @ C, B @ back], [back @ C, -back]]))
    assert positive and not swept(H - np.diag([0, 0, 0, 99, 0]), 3, symmetric)[1]


def judged(now, trial, memory=None):
    search, merit = FilterSearch(), lambda numbers: Merit(*np.array(numbers, float))
    memory = search.start(merit(now)) if memory is None else memory
    return search.judge(memory, merit(now), -ONE, ONE, merit(trial))


def test_a_feasible_step_must_keep_the_promise_of_its_slope():
    assert judged((0, 1), (0, 1 - 2e-4)).accepted
    refused = judged((0, 1), (0, 1 - 5e-5))
    assert not refused.accepted and refused.shorter == 0.5


def test_the_filter_stops_a_cycle():
    first, second = (0.5, 1), (0.1, 2)
    there = judged(first, second)
    assert there.accepted and judged(second, first).accepted
    assert not judged(second, first, memory=there.memory).accepted
    assert not judged(first, (1.5, -9)).accepted


@pytest.mark.parametrize(
    ("costs", "wanted"),
    [
        ([5, 6, 7, 8, 4], "trusts trusts trusts passes"),
        ([5, 6, 7, 8, 7], "trusts trusts trusts returns"),
        ([5, 6, np.nan], "trusts returns"),
    ],
    ids=["beats the reference", "beats only the last", "leaves the domain"],
)
def test_the_watchdog_trusts_three_whole_steps_after_ten_short_ones(costs, wanted):
    """Each iterate stands for its cost."""
    dog, watch, events = METHOD.watchdog, Watch.none(0 * ONE, 0 * ONE), []
    lengths = [ONE / 2] * 10 + [ONE] * (len(costs) - 1)
    for length, (cost, next_cost) in zip(
        lengths, [(5, 4)] * 10 + list(pairwise(costs)), strict=True
    ):
        line = dog.watched(
            watch, Line(None, ONE, ONE, Merit(0 * ONE, cost * ONE), -ONE, None, NO), NO
        )
        passes = judged(line.merit, (0, next_cost)).accepted
        trial = Trial(length, passes, NO, length / 2, None, 0 * ONE, np.isfinite(next_cost), NO)
        watch, trusts, returns = dog.after(watch, line, trial, cost * ONE, NO)
        events += ["trusts" if trusts else "returns" if returns else "passes"] * bool(line.watched)
    assert " ".join(events) == wanted and watch.steps == 0 and watch.reference == 5
