"""Discrete problems, solved by NumPy, mpmath and Clarabel from the textbook equations."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import clarabel
import mpmath
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .oracles import Model, distance


@dataclass
class Stepped:
    """A `Model` whose dynamics give the next state. Its forms are in z = (x, 1, all controls)."""

    model: Model
    dt: float
    discount: list = field(default_factory=lambda: [0, 0, 0])

    def __post_init__(self):
        model = self.model
        self.ts = model.t0 + self.dt * np.arange(round((model.T - model.t0) / self.dt) + 1)
        self.n, sizes = len(model.x0), [B.shape[1] for B in model.at(model.t0).B]
        self.owners, self.players = np.repeat(np.arange(len(sizes)), sizes), range(len(sizes))

    def dynamics(self, t):
        now = self.model.at(t)
        rows = np.column_stack([now.A, now.c, *now.B])
        return np.vstack([rows, np.eye(rows.shape[1])[self.n]])

    def forms(self, t):
        now, z = self.model.at(t), np.eye(self.n + 1 + len(self.owners))
        x, one, u = np.split(z, [self.n, self.n + 1])
        found = []
        for i in self.players:
            e, v = (
                x - np.outer(now.x_ref[i], one),
                u[self.owners == i] - np.outer(now.u_ref[i], one),
            )
            cross = block_diag(*(R * (i != j) for j, R in enumerate(now.R_cross[i])))
            form = (
                e.T @ now.Q[i] @ e + 2 * e.T @ now.N[i] @ v + v.T @ now.R[i] @ v + u.T @ cross @ u
            )
            found.append(self.fade(i, t) * (form + form.T) / 2)
        return np.array(found)

    def finals(self):
        T, found = self.model.T, []
        for i, target in enumerate(self.model.at(T).x_ref):
            e = np.column_stack([np.eye(self.n), -target])
            found.append(self.fade(i, T) * e.T @ self.model.QT[i] @ e)
        return np.array(found)

    def fade(self, i, t):
        return np.exp(-self.discount[i] * (t - self.model.t0))

    def dense(self):
        """The states, and each player's whole cost, in terms of (1, the controls of all steps)."""
        m, unknowns = len(self.owners), np.eye(1 + len(self.owners) * (len(self.ts) - 1))
        states, costs = [np.outer(np.append(self.model.x0, 1), unknowns[0])], 0
        for k, t in enumerate(self.ts[:-1]):
            z = np.vstack([states[-1], unknowns[1 + k * m : 1 + (k + 1) * m]])
            states.append(self.dynamics(t) @ z)
            costs = costs + z.T @ self.forms(t) @ z
        return np.array(states)[:, :-1], costs + states[-1].T @ self.finals() @ states[-1]

    def played(self, controls):
        (states, costs), v = self.dense(), np.append(1, controls)
        u = np.reshape(controls, (-1, len(self.owners)))
        return SimpleNamespace(x=states @ v, u=np.vstack([u, u[-1]]), cost=costs @ v @ v)

    def open_loop(self, weights=None, targets=()):
        """With `weights`, the team's. Each of the `targets` is a player's C and xT."""
        (states, costs), owners = self.dense(), np.tile(self.owners, len(self.ts) - 1)
        own = costs if weights is None else [np.tensordot(weights, costs, 1)] * len(costs)
        rows = np.array([own[i][1 + j] for j, i in enumerate(owners)])
        met = [C @ states[-1] - np.outer(xT, np.eye(rows.shape[1])[0]) for C, xT in targets]
        pulls = [(a[:, 1:] * ((owners == i) | (weights is not None))).T for i, a in enumerate(met)]
        system = np.vstack(
            [
                np.hstack([rows, *pulls]),
                *(np.pad(a, [(0, 0), (0, sum(map(len, met)))]) for a in met),
            ]
        )
        controls, multiplier = np.split(
            np.linalg.solve(system[:, 1:], -system[:, 0]), [len(owners)]
        )
        return SimpleNamespace(**vars(self.played(controls)), multiplier=multiplier)

    def feedback(self):
        size, P, gains = self.n + 1, [self.finals()], []
        for t in self.ts[-2::-1]:
            H = self.forms(t) + self.dynamics(t).T @ P[0] @ self.dynamics(t)
            rows = np.array([H[i, size + j] for j, i in enumerate(self.owners)])
            gains.insert(0, np.linalg.solve(rows[:, size:], rows[:, :size]))
            closed = np.vstack([np.eye(size), -gains[0]])
            P.insert(0, closed.T @ H @ closed)
        x, controls = np.append(self.model.x0, 1), []
        for t, K in zip(self.ts, gains, strict=False):
            controls.append(-K @ x)
            x = self.dynamics(t) @ np.append(x, controls[-1])
        fades = np.array([[self.fade(i, t) for i in self.players] for t in self.ts])
        P, gains = np.array(P) / fades[..., None, None], np.array([*gains, gains[-1]])
        law = dict(P=P[..., :-1, :-1], K=gains[..., :-1], feedforward=-gains[..., -1])
        return SimpleNamespace(**vars(self.played(np.ravel(controls))), **law)

    def within(self, u_max=np.inf, x_max=np.inf, soft=None):
        """The first player's minimum with |u| and |x| below these, as one dense QP."""
        states, (cost, *_) = self.dense()
        count, x_max = len(cost) - 1, np.broadcast_to(x_max, states.shape[:2]).ravel()
        x, limited = states.reshape(-1, count + 1)[x_max < np.inf], x_max[x_max < np.inf]
        spare = len(x) * (soft is not None)
        u, elastic = np.split(np.eye(count + spare), [count])
        x, start = np.pad(x[:, 1:], [(0, 0), (0, spare)]), x[:, 0]
        give = elastic if spare else 0
        rows = np.vstack([u, -u, x - give, -x - give, -elastic])
        limits = np.r_[
            np.full(2 * count, min(u_max, 1e6)), limited - start, limited + start, np.zeros(spare)
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
            False,
            *[1e-12] * 3,
        )
        H = sparse.csc_matrix(np.triu(2 * np.pad(cost[1:, 1:], (0, spare))))
        slope, cone = np.r_[2 * cost[0, 1:], [soft] * spare], clarabel.NonnegativeConeT(len(rows))
        found = clarabel.DefaultSolver(
            H, slope, sparse.csc_matrix(rows), limits, [cone], settings
        ).solve()
        played = self.played(found.x[:count])
        played.cost, played.solved = found.obj_val + cost[0, 0], "Solved" in str(found.status)
        return played


def assert_agrees(solution, wanted, tolerance=1e-10):
    for name, value in vars(wanted).items():
        got = solution.player_costs if name == "cost" else getattr(solution, name, None)
        if got is not None and np.any(value):
            assert distance(np.reshape(got, np.shape(value)), value) < tolerance, name


def in_many_digits(A, B, Q, R, QT, x0, steps):
    """x, u and P of a control problem."""
    with mpmath.workdps(60):
        A, B, Q, R, P, x = (mpmath.matrix(np.asarray(a).tolist()) for a in (A, B, Q, R, QT, x0))
        Ps, gains, xs, us = [P], [], [x], []
        for _ in range(steps):
            gains.insert(0, (R + B.T * Ps[0] * B) ** -1 * B.T * Ps[0] * A)
            Ps.insert(0, Q + A.T * Ps[0] * (A - B * gains[0]))
        for K in gains:
            us.append(-K * xs[-1])
            xs.append(A * xs[-1] + B * us[-1])
        plain = lambda matrices: np.array([a.tolist() for a in matrices], float)
        return SimpleNamespace(x=plain(xs)[..., 0], u=plain([*us, us[-1]])[..., 0], P=plain(Ps))
