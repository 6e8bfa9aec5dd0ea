import json
import socket
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from lqjax.examples import pollution_game
from lqjax.sweeping import runner, sizes
from lqjax.tracing.threads import on_threads

from .oracles import distance, scalar_problem

WEIGHTS = np.linspace(-1, 3, 23)


def loop():
    return [lq.solve(scalar_problem(Q=Q), throw=False) for Q in WEIGHTS]


@pytest.mark.newest
def test_sweep_equals_a_loop_and_failures_stay_apart():
    swept = lq.sweep(lambda Q: scalar_problem(Q=Q), WEIGHTS, batch_size=9, progress=False)
    for name in ("x", "u", "cost", "status", "escape_time"):
        np.testing.assert_allclose(
            getattr(swept, name), [getattr(s, name) for s in loop()], rtol=1e-10, atol=1e-14
        )
    np.testing.assert_array_equal(swept.ok, -((np.pi / 4) ** 2) < WEIGHTS)
    assert "ok=20 of 23" in repr(swept)


@pytest.mark.parametrize(("devices", "processes"), [(4, 1), (1, 2)])
@pytest.mark.slow
def test_devices_and_processes(devices, processes):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = lambda rank: [
        sys.executable,
        "-m",
        "tests.sweep_worker",
        *map(str, (devices, processes, rank, port)),
    ]
    workers = [
        subprocess.Popen(command(rank), stdout=subprocess.PIPE, text=True)
        for rank in range(processes)
    ]
    try:
        printed = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for text in printed:
        result = json.loads(text.splitlines()[-1])
        assert result["devices"] == devices * processes
        np.testing.assert_allclose(result["costs"], [s.cost for s in loop()], rtol=1e-10)


@pytest.mark.slow
def test_number_of_players_in_one_batch():
    options = {"select": lambda s: s.cost, "progress": False, "ts": [1.0]}
    counts = [2, 10, 200]
    masked = lq.sweep(lambda count: pollution_game(200).with_active(count), counts, **options)
    padded = lq.sweep(
        lambda game: game, lq.pad_players([pollution_game(k) for k in counts]), **options
    )
    assert distance(padded, masked) < 1e-12
    assert masked[1, 0] == pytest.approx(7.53830773854, rel=1e-9)
    np.testing.assert_array_equal(np.count_nonzero(masked, axis=1), counts)


@pytest.mark.slow
def test_sweep_under_a_transformation():
    costs = lambda Qs: lq.sweep(
        lambda Q: scalar_problem(Q=Q), Qs, select=lambda s: s.cost, batch_size=2
    )
    np.testing.assert_allclose(jax.jit(costs)(np.array([1.0, 4])), [np.tanh(2), 2 * np.tanh(4)])


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ((np.ones(2), np.ones(3)), {}, "one common leading axis"),
        (np.ones(0), {}, "not empty"),
        (np.ones(2), {"batch_size": 0}, "batch_size must be"),
        (np.ones(2), {"devices": 99}, "devices must be"),
    ],
)
def test_bad_sweeps(params, options, message):
    with pytest.raises(ValueError, match=message):
        lq.sweep(lambda Q: scalar_problem(Q=Q), params, **options)


def test_failures_are_counted_over_the_members_alone():
    # Both the padding of the last chunk and the place of the first failure in its own are left out.
    with pytest.raises(lq.SolveError, match="^3 of 23 solves failed. Member 20: .* finite escape"):
        lq.sweep(
            lambda Q: scalar_problem(Q=Q), WEIGHTS[::-1], batch_size=9, progress=False, throw=True
        )


def test_a_chunk_shrinks_to_what_xla_says_will_fit(monkeypatch):
    reserved, collect = [], runner.Runner.collect

    def watched(self, params, shapes, size, progress):
        reserved.append(self.reserved(params, size))
        return collect(self, params, shapes, size, progress)

    monkeypatch.setattr(runner.Runner, "collect", watched)
    monkeypatch.setattr(sizes, "cores", lambda: 1)
    weights = np.linspace(1, 4, 300)
    costs = lambda: lq.sweep(lambda Q: scalar_problem(Q=Q), weights, progress=False).cost
    costs()
    monkeypatch.setattr(sizes, "device_memory", lambda _: reserved[0] / 2)
    np.testing.assert_allclose(costs(), np.sqrt(weights) * np.tanh(2 * np.sqrt(weights)))
    assert reserved[0] / 8 < reserved[1] < reserved[0] / 4


def test_a_sweep_compiles_its_solve_once(caplog):
    with jax.log_compiles():
        lq.sweep(lambda Q: scalar_problem(Q=Q), WEIGHTS, ts=[0.3, 0.7, 1.1, 2], progress=False)
    assert sum("XLA compilation of jit(_solve_shards)" in line for line in caplog.messages) == 1


def test_threads_work_side_by_side_and_keep_the_order():
    # Neither of a pair gets past this unless the other is running.
    pair = threading.Barrier(2, timeout=60)
    work = lambda k: (k and pair.wait() * 0) + k
    assert list(on_threads(work, iter(range(9)), 2)) == list(range(9))


def test_an_interrupt_drops_the_chunks_that_have_not_begun():
    begun = []

    def tasks():
        yield from range(5)
        raise KeyboardInterrupt

    def work(k):
        begun.append(k)
        return k and release.wait(60)

    release = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        list(on_threads(work, tasks(), 3))
    release.set()
    assert 4 not in begun


def test_functions_that_call_lapack_keep_to_one_thread(monkeypatch):
    monkeypatch.setattr(sizes, "cores", lambda: 4)
    problem = lambda A: lq.Problem(A, [0, 1], np.eye(2), 1, T=1, x0=[1, 0])
    threads = lambda A: sizes.Workers.of(jax.make_mesh((1,), ("members",)), problem(A)).threads
    assert threads(lambda t: (1 + t) * np.eye(2)) == 4
    assert threads(lambda t: jnp.linalg.inv((1 + t) * np.eye(2))) == 1
