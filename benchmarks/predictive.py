"""Linear predictive control: `python -m benchmarks.predictive`. It needs piqp, osqp and qpax.

Six masses on springs, with three forces between them, as in Wang and Boyd, *Fast model predictive
control using online optimization* (2010).
"""

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import piqp
import qpax
from scipy import sparse
from scipy.linalg import expm

import lqjax as lq
from benchmarks.discrete import distance
from benchmarks.measure import Compiled, best_times, seconds, setup, table, times

N, M, STEPS, DT, RUN, BATCH = 12, 3, 30, 0.5, 100, 64
U_MAX, X_MAX, TARGET = 0.5, 2.0, 1e-5
TOLERANCES = 10.0 ** -np.arange(3, 12)


def masses():
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    forces = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    rates = np.block(
        [
            [0 * springs, np.eye(6), 0 * forces],
            [springs, 0 * springs, forces],
            [np.zeros((M, N + M))],
        ]
    )
    return np.split(expm(DT * rates)[:N], [N], axis=1)


A, B = masses()


def model(x0, weights=1.0):
    Q = jnp.eye(N) * weights
    problem = lq.Problem(A, B, Q, np.eye(M), QT=Q, T=STEPS * DT, dt=DT, x0=x0)
    return lq.constrained(problem, u_min=-U_MAX, u_max=U_MAX, x_min=-X_MAX, x_max=X_MAX)


class Sparse:
    """The unknowns are u and the next x, step by step. The equalities' first rows hold A x0."""

    def __init__(self):
        each = lambda block, k=0: sparse.kron(sparse.eye(STEPS, k=k), block)
        self.P = 2 * sparse.eye(STEPS * (N + M), format="csc")
        self.A = (each(np.hstack([-B, np.eye(N)])) + each(np.hstack([0 * B, -A]), -1)).tocsc()
        self.A.eliminate_zeros()
        self.limit, self.c = np.tile([U_MAX] * M + [X_MAX] * N, STEPS), np.zeros(STEPS * (N + M))

    def right(self, x0):
        return np.pad(A @ x0, (0, N * (STEPS - 1)))


class Piqp(Sparse):
    def __init__(self, tolerance):
        super().__init__()
        self.solver = piqp.SparseSolver()
        settings = self.solver.settings
        settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        settings.eps_abs = settings.eps_rel = tolerance
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        self.solver.setup(
            self.P, self.c, self.A, self.right(np.zeros(N)), x_l=-self.limit, x_u=self.limit
        )

    def __call__(self, x0):
        self.solver.update(b=self.right(x0))
        if self.solver.solve() != piqp.PIQP_SOLVED:
            return np.full(M, np.nan), 0
        return self.solver.result.x[:M].copy(), self.solver.result.info.iter


class Osqp(Sparse):
    def __init__(self, tolerance):
        super().__init__()
        self.solver, rows = osqp.OSQP(), sparse.vstack([self.A, sparse.eye(len(self.c))], "csc")
        options = dict(eps_abs=tolerance, eps_rel=tolerance, check_termination=5, max_iter=10**5)
        self.solver.setup(
            self.P, self.c, rows, **self.bounds(np.zeros(N)), verbose=False, **options
        )

    def bounds(self, x0):
        return dict(l=np.r_[self.right(x0), -self.limit], u=np.r_[self.right(x0), self.limit])

    def __call__(self, x0):
        self.solver.update(**self.bounds(x0))
        found = self.solver.solve(raise_error=False)
        later = lambda a, width: np.r_[a[width:], a[-width:]]
        dual = np.split(found.y, [N * STEPS])
        self.solver.warm_start(
            later(found.x, N + M), np.r_[later(dual[0], N), later(dual[1], N + M)]
        )
        return found.x[:M].copy(), found.info.iter


def disturbed_run():
    """The states of a closed loop whose speeds are pushed at random, and its exact controls."""
    random, exact, states, controls = np.random.default_rng(0), Piqp(1e-12), [np.zeros(N)], []
    while len(controls) < RUN:
        controls.append(exact(states[-1])[0])
        # A push is drawn again if no control could keep the limits after it.
        pushed = np.full(N, np.inf)
        while np.abs(pushed).max() > X_MAX or np.isnan(exact(pushed)[0]).any():
            pushed = (
                A @ states[-1] + B @ controls[-1] + np.pad(random.uniform(-0.5, 0.5, 6), (6, 0))
            )
        states.append(pushed)
    return np.array(states[:-1]), np.array(controls)


def replanned(mpc, first, states, rtol):
    def advance(last, row):
        plan = lq.solve(mpc.shifted(*row), guess=last, rtol=rtol)
        return plan, (plan.u[0], plan.stats.iterations)

    return jax.lax.scan(advance, first, (DT * jnp.arange(RUN), states))[1]


def warm_steps(states, controls):
    mpc = model(states[0])
    ours = Compiled(replanned, mpc, lq.solve(mpc), states, 1e-4)
    own = lambda rtol: lambda: ours.function(*ours.args[:-1], jnp.asarray(rtol, float))
    run = lambda peer: lambda: [np.array(a) for a in zip(*map(peer, states), strict=True)]
    settings = {
        "lqjax": map(own, (0.1, 1e-2, 1e-3, 1e-4)),
        "PIQP": (run(Piqp(tolerance)) for tolerance in TOLERANCES),
        "OSQP": (run(Osqp(tolerance)) for tolerance in TOLERANCES),
    }
    on_target = lambda call: distance(call()[0], controls) <= TARGET
    calls = {name: next(filter(on_target, each)) for name, each in settings.items()}
    calls["lqjax, no options"] = own(1e-4)
    best = best_times(calls)

    def row(name):
        u, iterations = calls[name]()
        taken = seconds(best[name] / RUN), times(best[name] / best["PIQP"])
        return name, *taken, f"{np.mean(iterations):.1f}", f"{distance(u, controls):.0e}"

    table(["a warm step", "time", "over PIQP's", "iterations", "error"], map(row, calls))
    print(f"lqjax's first call: {seconds(ours.first)}\n")


def condensed():
    """The later states, as linear functions of x0 and of all controls."""
    powers = [np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]
    pushes = [[powers[k - j] @ B if j <= k else 0 * B for j in range(STEPS)] for k in range(STEPS)]
    return np.vstack(powers[1:]), np.block(pushes)


def by_qpax(weights, x0, tolerance):
    (free, forced), eye = condensed(), np.eye(M * STEPS)
    weighted, x = forced.T * jnp.tile(weights, STEPS), free @ x0
    limits = jnp.concatenate([np.full(2 * len(eye), U_MAX), X_MAX - x, X_MAX + x])
    program = (
        weighted @ forced + eye,
        weighted @ x,
        eye[:0],
        np.zeros(0),
        np.vstack([eye, -eye, forced, -forced]),
        limits,
    )
    return qpax.solve_qp_primal(*program, solver_tol=tolerance, target_kappa=tolerance)[:M]


def gradients(states):
    """Of the mean square of the first control, in the weights on x."""
    states, weights = states[-BATCH:], np.ones(N)
    slope = lambda first: jax.grad(
        lambda w, xs, *more: jnp.mean(jax.vmap(lambda x: first(w, x, *more))(xs) ** 2)
    )

    def exact(weights):
        peer = Piqp(1e-12)
        peer.solver.update(
            P=sparse.diags(2 * np.tile(np.r_[np.ones(M), weights], STEPS), format="csc")
        )
        return np.mean([peer(x)[0] ** 2 for x in states])

    wanted = np.array([exact(weights + e) - exact(weights - e) for e in 1e-4 * np.eye(N)]) / 2e-4
    calls = {"lqjax": Compiled(slope(lambda w, x: lq.solve(model(x, w)).u[0]), weights, states)}
    calls["qpax"] = theirs = Compiled(slope(by_qpax), weights, states, TOLERANCES[0])
    for tolerance in TOLERANCES:
        theirs.args = *theirs.args[:2], jax.device_put(tolerance)
        if distance(theirs(), wanted) <= 10 * TARGET:
            break
    best = best_times(calls)
    row = lambda name, call: (
        name,
        seconds(best[name]),
        f"{distance(call(), wanted):.0e}",
        seconds(call.first),
    )
    table(
        [f"gradient over {BATCH} states", "time", "error", "first call"],
        map(row, calls, calls.values()),
    )


def main():
    setup()
    states, controls = disturbed_run()
    print(f"{np.mean(np.abs(controls) > U_MAX - 1e-6):.0%} of the controls are on a bound.\n")
    warm_steps(states, controls)
    gradients(states)


if __name__ == "__main__":
    main()
