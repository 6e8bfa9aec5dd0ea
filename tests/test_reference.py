"""Real models with known answers. They are not part of the repository."""

import control
import jax
import pytest

import lqjax as lq
from benchmarks.reference import error, load

from .oracles import distance

pytestmark = pytest.mark.accuracy

# Each new size costs a compilation, so the largest models are left to benchmarks/reference.py.
LARGEST = 9
LARGE = ("carex_1_6_j100_jet_engine", "carex_2_9_b767_flutter_lqr")


def models(reference, limit=LARGEST, also=LARGE):
    found = [(path.stem, *load(path)) for path in sorted(reference.glob("*/*.npz"))]
    assert found
    return [row for row in found if row[1].n <= limit or row[0] in also]


@pytest.mark.slow
def test_finite_horizon(reference):
    for name, problem, data in models(reference):
        solution = lq.solve(problem, throw=False)
        if "escape_time" in data:
            assert solution.status == lq.Status.FINITE_ESCAPE
            assert solution.escape_time == pytest.approx(data["escape_time"], abs=1e-6)
            continue
        miss = error(data, solution.P[0], solution.x[::50], solution.cost)
        assert miss < (1e-6 if "carex_2_2" in name else 1e-8), name
        assert miss < 10 * max(1e-8, solution.error), name


@pytest.mark.slow
def test_steady_state(reference):
    for name, problem, data in models(reference, 4, LARGE[1:]):
        if "X" not in data:
            continue
        steady = lq.steady_state(problem)
        nearly_singular = name.startswith(("carex_2_2", "carex_2_4", "carex_2_8"))
        assert distance(steady.P, data["X"]) < (1e-6 if nearly_singular else 1e-8), name
        if "K1_published" in data:
            assert distance(steady.K[: len(data["K1_published"])], data["K1_published"]) < 1e-8
        if "carex_1" in name:
            assert distance(steady.K, control.lqr(*(data[key] for key in "ABQR"))[0]) < 1e-9


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.slow
def test_gradient_of_the_cost_on_stiff_models(reference, name):
    problem, data = load(reference / "control" / f"{name}.npz")

    # The cost is homogeneous in x0 and in all weights together, and the passes hold the weights.
    def cost(x0, scale):
        weights = {name: scale * getattr(problem, name) for name in ("Q", "R", "QT")}
        return lq.solve(problem._with(x0=x0, **weights)).cost

    in_x0, in_weights = jax.grad(cost, (0, 1))(problem.x0, 1.0)
    assert distance(in_x0, 2 * data["P0"] @ data["x0"]) < 1e-9
    assert in_weights == pytest.approx(data["x0"] @ data["P0"] @ data["x0"], rel=1e-8)
