"""What lqjax reads in users' functions, and what it asks of JAX."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from lqjax.problems.functions import record

from .oracles import scalar_problem

matrix = lambda t: jnp.array([[2 + t, 1], [1, 3.0]])
SMOOTH = {
    "diag": lambda t: jnp.diag(jnp.array([1 + t, 2])),
    "inv": lambda t: jnp.linalg.inv(matrix(t)),
    "solve": lambda t: jnp.linalg.solve(matrix(t), jnp.ones(2)),
    "cholesky": lambda t: jnp.linalg.cholesky(matrix(t)),
    "softplus": jax.nn.softplus,
    "softplus of a vector": lambda t: jax.nn.log_sigmoid(matrix(t)[0]),
    "tril": lambda t: jnp.tril(matrix(t)),
    "a fixed mask": lambda t: jnp.where(np.arange(2) > 0, t, jnp.maximum(np.ones(2), 3)),
    "a counted loop": lambda t: jax.lax.fori_loop(0, 3, lambda k, a: a * t + (k > 1), t),
}
ROUGH = {
    "astype": lambda t: t.astype(int),
    "a flag": lambda t: (t > 1).astype(float),
    "index": lambda t: jnp.arange(5.0)[jnp.int32(t)],
    "relu": jax.nn.relu,
    "softplus of a kink": lambda t: jax.nn.softplus(abs(t)),
    "inv of a jump": lambda t: jnp.linalg.inv(matrix(jnp.floor(t))),
    "sort": lambda t: jnp.sort(matrix(t)[:, 0]),
    "interp": lambda t: jnp.interp(t, np.arange(3.0), np.array([1.0, 3, 2])),
    "cond": lambda t: jax.lax.cond(t > 1, lambda: 1.0, lambda: 2.0),
    "in a loop": lambda t: jax.lax.fori_loop(0, 3, lambda _, a: abs(a - 1), t),
}


@pytest.fixture(params=[False, True], ids=["default", "jax_custom_jvp3"])
def rules(request):
    """JAX's coming representation of custom derivatives, where it has one."""
    flags = [name for name in ("jax_custom_jvp3", "jax_custom_vjp3") if name in jax.config.values]
    if request.param and not flags:
        pytest.skip("this JAX has one representation")
    before = {name: jax.config.values[name] for name in flags}
    for name in flags:
        jax.config.update(name, request.param)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("name", [*SMOOTH, *ROUGH])
@pytest.mark.newest
def test_roughness(rules, name):
    assert record((SMOOTH | ROUGH)[name], float).program.rough == (name in ROUGH)


@pytest.mark.newest
def test_equal_functions_share_a_program_and_other_rules_do_not(rules):
    def program(slope, factor=1.0):
        own = jax.custom_jvp(lambda a: a * a)
        own.defjvp(lambda primals, tangents: (own(*primals), slope * tangents[0]))
        return record(lambda t: factor * own(jax.nn.softplus(t)), float).program

    assert program(2.0) == program(2.0, factor=3.0) != program(5.0)


@pytest.mark.slow
def test_a_diagonal_takes_the_steps_of_its_entries_written_out():
    make = lambda Q: lq.Problem(np.eye(2, k=1), [0, 1], Q, 1, T=2, x0=[1, 0])
    written = lambda t: jnp.array([[1 + t, 0], [0, 2]])
    assert lq.solve(make(SMOOTH["diag"])).stats.steps == lq.solve(make(written)).stats.steps < 16


@pytest.mark.newest
@pytest.mark.slow
def test_a_jump_made_by_an_integer_is_found(rules):
    # With no control and A = 0, x ends at the area under the drift, here a narrow pulse.
    after = lambda t: (t / 100 + 1).astype(int)
    for start in (0.37, 2.2, 5.1, 7.77):
        pulse = lambda t, start=start: 20 * (after(t - start) - after(t - start - 0.05))
        solution = lq.solve(scalar_problem(B=0, T=10, x0=0, c=pulse))
        assert solution.x[-1, 0] == pytest.approx(1, rel=1e-8)


@pytest.mark.newest
def test_import_needs_no_shim_that_jax_will_delete():
    # Equinox has its own use of it.
    script = "import equinox, jax.interpreters.batching as b; vars(b).pop('primitive_batchers', 0)"
    script += "; import lqjax"
    subprocess.run([sys.executable, "-c", script], check=True)
