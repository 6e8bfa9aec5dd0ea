"""Parts of the interior-point solver that stand alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from lqjax.interior.adapt.plans import Tally
from lqjax.interior.adapt.retries import with_impulses
from lqjax.interior.adapt.round import Review, Verdict
from lqjax.interior.ipm.state import Outcome
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.tableau import Scheme
from lqjax.interior.scheme.unclipped import central
from lqjax.linalg.semidefinite import semidefinite
from lqjax.problems.functions import record


@pytest.mark.parametrize("low, high", [(-1.0, 2.0), (-1.0, np.inf), (-np.inf, 2.0)])
def test_an_unclipped_control_returns_to_the_central_path(low, high):
    unclipped, softness = np.meshgrid([-40, -1.01, -1, 0.3, 1.9, 2, 7.0], [1e-9, 1e-4, 1e-2])

    def minimum(wanted, softness):
        slope = lambda u: u - wanted + softness / (high - u) - softness / (u - low)
        return brentq(slope, max(low, -99) + 1e-14, min(high, 99) - 1e-14, xtol=1e-16)

    slack = lambda u: np.minimum(u - low, high - u)
    wanted = np.vectorize(minimum)(unclipped, softness)
    np.testing.assert_allclose(slack(central(unclipped, softness, low, high)), slack(wanted), 1e-3)


@pytest.mark.parametrize("width", [3, 50, 100], ids=["eight steps a block", "two", "one"])
def test_loops_over_a_mesh_skip_the_room_not_in_use(width):
    steps, stack = 11, np.random.default_rng(0).normal(size=(24, 4, width, width))
    mesh, wanted = Mesh.even(steps, len(stack), stack.dtype, Scheme.radau(4)), np.sin(stack)
    wanted[steps:] = 0
    for own in (mesh, mesh.differentiable()):
        found = jax.jit(lambda mesh, stack: mesh.map(jnp.sin, stack))(own, stack)
        np.testing.assert_allclose(found, wanted, rtol=1e-14)
    np.testing.assert_array_equal(mesh.peak(wanted), np.abs(wanted).max((0, 1)))


def test_a_semidefinite_curvature_stays_in_any_units():
    root = np.random.default_rng(0).normal(size=(6, 4, 4))
    root[::2, 2] = 0
    matrices = root @ root.mT
    found = jax.jit(semidefinite)(matrices, np.array([1, 1e-11, 1e-12, 3]))
    np.testing.assert_allclose(found, matrices, atol=1e-12)


def test_the_raised_curvature_has_its_derivative():
    matrices, change = (a + a.mT for a in np.random.default_rng(0).normal(size=(2, 6, 4, 4)))
    matrices[0] = change[0] = 0
    raised = jax.jit(lambda h: semidefinite(matrices + h * change, np.array([1, 2, 0.5, 3])))
    wanted = (raised(1e-6) - raised(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(raised)(0.0), wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.newest
def test_entries_from_one_split_have_the_same_hessian():
    def cost(t, x):
        own = x[2:6]
        return jnp.sin(own[1] * x[0]) * own[1:][-1] + x[-1] * (x[::2] @ own) * x[::3][1]

    recorded, x = record(cost, np.float64, arguments=(7,)), np.linspace(0.3, 2, 7)
    assert "split" in str(jax.make_jaxpr(recorded)(0.0, x))
    ours, wanted = (jax.jit(jax.hessian(f, 1))(0.0, x) for f in (recorded, cost))
    np.testing.assert_allclose(ours, wanted, rtol=1e-13)


@pytest.mark.parametrize(
    ("impulsive", "verdict"),
    [
        ([1, 1, 0, 1], Outcome.STALLED),
        ([0, 0, 1, 1], Outcome.IMPULSIVE),
        ([1, 1, 1, 0, 0], Outcome.IMPULSIVE),
    ],
    ids=["resolved before", "in this try", "in an earlier try"],
)
def test_an_impulse_explains_a_stall(impulsive, verdict):
    """Each round converges but the last."""
    blank = lambda kind, **fields: kind(**dict.fromkeys(kind._fields, 0) | fields)
    tally = blank(Tally)
    outcomes = [Outcome.CONVERGED] * (len(impulsive) - 1) + [Outcome.STALLED]
    for flag, outcome in zip(impulsive, outcomes, strict=True):
        last = blank(Review, verdict=blank(Verdict, outcome=outcome.value), impulsive=flag)
        tally, last = with_impulses(tally, last, 3)
    assert last.verdict.outcome == verdict.value
