"""Real models with known answers: `python -m benchmarks.reference FOLDER [--only NAME ...]`.

Each .npz file in the folder holds A, B, Q, R, N, QT, T, x0, and the expected P0, x_mid, x_T and
cost. The peers run in child processes, so that their time can be capped.
"""

import argparse
import multiprocessing
import queue
from pathlib import Path

import diffrax
import jax
import numpy as np

import lqjax as lq
from benchmarks.diffrax_peer import runner
from benchmarks.measure import Compiled, best_times, once, seconds, setup, table, times
from benchmarks.other_peers import scipy_solve
from benchmarks.workloads import Model

TARGET = 1e-8
TOLERANCES = (1e-8, 1e-10, 1e-12)
# An implicit peer factors a matrix with n⁴ entries, and dense output keeps 14 n² in each step.
LARGEST_IMPLICIT = 60
DENSE_BYTES = 4e9
COMPILE_ALLOWANCE = 60


def load(path):
    """The problem in a reference file, and all that the file holds."""
    d = dict(np.load(path))
    horizon = {"T": d["T"], "x0": d["x0"]}
    if "B1" in d:
        return lq.ZeroSumGame(d["A"], [d["B1"], d["B2"]], d["Q"], [d["R1"], d["R2"]], **horizon), d
    matrices = [d[key] for key in "ABQR"]
    if "R_cross" in d:
        return lq.Game(*matrices, R_cross=d["R_cross"], equilibrium="feedback", **horizon), d
    return lq.Problem(*matrices, N=d["N"], QT=d["QT"], **horizon), d


def error(data, P0, x, cost):
    """The worst relative error of P(0), the cost, and x at 0, T/2 and T."""
    pairs = [(P0, data["P0"]), (cost, data["cost"])]
    if "x_T" in data:
        pairs.append((x, np.array([data["x0"], data["x_mid"], data["x_T"]])))
    return float(np.max([np.max(abs(got - wanted)) / np.max(abs(wanted)) for got, wanted in pairs]))


def as_model(data):
    """The control problem with its cross term folded into A and Q."""
    A, B, Q, R, N, QT = (data[key] for key in ("A", "B", "Q", "R", "N", "QT"))
    H = np.linalg.solve(R, N.T)
    return Model(
        A - B @ H, B[None], (Q - N @ H)[None], R[None], QT[None], data["x0"], float(data["T"])
    )


def _peer(name, data, messages):
    """Tighten the tolerance until the target is met, reporting each attempt."""
    jax.config.update("jax_enable_x64", True)
    model = as_model(data)
    ts = np.linspace(0, model.T, 11)
    if hasattr(diffrax, name):
        room = int(min(20_000, DENSE_BYTES / (8 * 16 * model.A.size)))
        run = runner(getattr(diffrax, name)(), True, room, ts)
        compiled = jax.jit(lambda tolerance: run(model, tolerance)).lower(1.0).compile()
        solve = lambda tolerance: compiled(tolerance)[::3]
    else:
        solve = lambda tolerance: scipy_solve(model, ts, tolerance, name)[::2]
    messages.put(None)
    for tolerance in TOLERANCES:
        try:
            time, (x, (P0,)) = once(lambda tolerance=tolerance: solve(tolerance))
            messages.put((time, error(data, P0, x[::5], data["x0"] @ P0 @ data["x0"])))
        except (ArithmeticError, ValueError):
            messages.put((0.0, np.nan))


def peer_time(name, data, cap):
    """Seconds to reach the target, or None if that takes over `cap` or never happens."""
    context = multiprocessing.get_context("spawn")
    messages = context.Queue()
    child = context.Process(target=_peer, args=(name, data, messages))
    child.start()
    try:
        messages.get(timeout=COMPILE_ALLOWANCE)
        attempts = (messages.get(timeout=cap) for _ in TOLERANCES)
        return next((time for time, miss in attempts if miss <= TARGET), None)
    except queue.Empty:
        return None
    finally:
        child.kill()
        child.join()


def best_peer(explicit, implicit, data, cap):
    names = explicit + (implicit if len(data["A"]) <= LARGEST_IMPLICIT else ())
    found = [(time, name) for name in names if (time := peer_time(name, data, cap)) is not None]
    return min(found, default=(None, ""))


def row(path, cap):
    problem, data = load(path)
    ts = np.linspace(0, data["T"], 11)
    solve = lambda problem: lq.solve(problem, ts=ts, throw=False)
    call = Compiled(solve, problem)
    solution, time = call.result, best_times({"": call}, 3)[""]
    start = [path.stem, problem.n]
    if not solution.ok:
        return [*start, f"escape at {solution.escape_time:.8f}", "–", seconds(time), "–", "–", "–"]
    miss = error(data, solution.P[0], solution.x[::5], solution.cost)
    own = [*start, f"{miss:.0e}", f"{solution.error:.0e}", seconds(time)]
    if not (cap and isinstance(problem, lq.Problem)):
        return [*own, "–", "–", "–"]
    peers = [
        best_peer(("Dopri8", "Tsit5"), ("Kvaerno5",), data, cap),
        best_peer(("DOP853",), ("LSODA", "Radau"), data, cap),
    ]
    cells = [f"{seconds(t)} ({name})" if t else f"not in {cap:g} s" for t, name in peers]
    fastest = min((t for t, _ in peers if t), default=None)
    return [*own, *cells, times(fastest / time) if fastest else f"over {times(cap / time)}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names to run")
    parser.add_argument("--cap", type=float, default=8, help="seconds for a peer; 0 skips them")
    args = parser.parse_args()
    paths = [p for p in sorted(args.folder.rglob("*.npz")) if any(k in p.stem for k in args.only)]
    if not paths:
        parser.error(f"no matching .npz files in {args.folder}")
    setup()
    header = ["model", "n", "error", "estimate", "lqjax", "diffrax", "SciPy", "speed"]
    table(header, (row(path, args.cap) for path in paths))


if __name__ == "__main__":
    main()
