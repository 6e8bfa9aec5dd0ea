import jax
import numpy as np
import pytest

import lqjax as lq

from .oracles import distance, double_integrator, random_model, scalar_problem, with_targets


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: random_model(coupled=False).game(), lq.SP4()),
        (
            lambda: with_targets(random_model(n=2, sizes=(1,))).problem(breakpoints=[0.3, 0.31]),
            lq.Composition(4, restart_every=3),
        ),
        (lambda: double_integrator(), lq.Transition()),
        (lambda: scalar_problem(A=-2, T=2, x_ref=1.2), lq.NearIntegrable()),
    ],
)
@pytest.mark.slow
def test_steps_reproduce_solve(make, method):
    solution, stepper = lq.solve(make(), method, steps=8), lq.Stepper(make(), method, 8)
    state = stepper.init()
    for k in range(1, 9):
        state, u = stepper.step(state)
        assert state.t == pytest.approx(solution.ts[k])
        assert distance(state.x, solution.x[k]) < 1e-12
        np.testing.assert_allclose(u, solution.u[k], atol=1e-12)
    with pytest.raises(ValueError, match="all 8 steps are taken"):
        stepper.step(state)


def test_measured_state_replaces_the_predicted_one():
    stepper = lq.Stepper(scalar_problem(), lq.SP6(), 10)
    step = jax.jit(stepper.step)
    state, u = step(stepper.init(), 5.0)
    assert (state.x[0], u[0]) == pytest.approx((5, -5 * np.tanh(1.8)))
    assert stepper.step(state)[0].x[0] == pytest.approx(5 * np.cosh(1.6) / np.cosh(1.8))


def test_only_restart_checkpoints_are_kept():
    def size(every, steps):
        make = lambda: (
            s := lq.Stepper(double_integrator(), lq.SP4(restart_every=every), steps),
            s.init(),
        )
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(make)))

    assert size(None, 400) == size(None, 10)
    assert size(100, 400) == size(None, 10) + 5 * 4
