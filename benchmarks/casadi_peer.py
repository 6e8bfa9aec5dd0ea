"""A control problem for CasADi's IPOPT and fatrop, by Radau collocation on an even mesh."""

from typing import NamedTuple

import casadi
import numpy as np


class Program(NamedTuple):
    """Unknowns and rows with their bounds, step by step, as fatrop needs them."""

    unknowns: list
    rows: list

    def unknown(self, guess, low, high):
        symbol = casadi.SX.sym("z", len(guess))
        # fatrop evaluates the guess as it is, so it is moved off the bounds as IPOPT would.
        margin = 0.01 * np.minimum(np.subtract(high, low), 1)
        inside = np.clip(guess, low + margin, high - margin)
        self.unknowns.append((symbol, *np.broadcast_arrays(inside, low, high)))
        return symbol

    def require(self, values, equal):
        values = casadi.vertcat(*values) if isinstance(values, list) else values
        self.rows.append((values, np.full(values.numel(), equal)))


def _guess(posed, x0, CT):
    """z by the fraction of the horizon, as lqjax starts: x goes straight to any target."""
    own = posed.arguments
    move = CT.T @ (own["xT"] - CT @ x0) if "xT" in own else 0 * x0

    def at(fraction):
        given = posed.guess(fraction * own["T"]) if posed.guess else np.zeros(own["controls"])
        x, u = given if isinstance(given, tuple) else (x0 + fraction * move, given)
        return np.concatenate([x, [own["T"]] * ("T_min" in own), u])

    return at


def _bounds(own, side, default):
    sizes = dict(x=len(own["x0"]), T=int("T_min" in own), u=own["controls"])
    parts = (np.broadcast_to(own.get(f"{v}_{side}", default), k) for v, k in sizes.items())
    return np.concatenate(list(parts))


def transcribed(posed, steps, stages):
    """The program and its cost. A free T is one more state."""
    own, program, cost = posed.arguments, Program([], []), 0
    x0, free = np.array(own["x0"], float), int("T_min" in own)
    n, CT = len(x0), np.array(own.get("CT", np.eye(len(x0))), float)
    nodes = casadi.collocation_points(stages, "radau")
    slopes, _, weights = map(np.array, casadi.collocation_coeff(nodes))
    guess, low, high = (
        _guess(posed, x0, CT),
        _bounds(own, "min", -np.inf),
        _bounds(own, "max", np.inf),
    )
    edge = lambda k: program.unknown(guess(k / steps)[: n + free], -np.inf, np.inf)
    early = edge(0)
    for k in range(steps):
        points = [(k + node) / steps for node in nodes]
        z = [program.unknown(guess(point), low, high) for point in points]
        late, T = edge(k + 1), early[n] if free else own["T"]
        program.require(late - z[-1][: n + free], True)
        if k == 0:
            program.require(early[:n] - x0, True)
        changes = casadi.horzcat(early, *(stage[: n + free] for stage in z)) @ slopes
        for j, (point, stage) in enumerate(zip(points, z, strict=True)):
            at = point * T, stage[:n], stage[n + free :]
            rates = casadi.vertcat(*own["dynamics"](*at), *[0] * free)
            program.require(changes[:, j] - T / steps * rates, True)
            cost += T / steps * weights[j, 0] * own["cost"](*at)
            if "path_constraint" in own:
                program.require(own["path_constraint"](*at), False)
        early = late
    if "xT" in own:
        program.require(CT @ early[:n] - np.array(own["xT"]), True)
    for name in {"final_equality", "final_inequality"} & set(own):
        program.require(own[name](early[:n]), name == "final_equality")
    return program, cost + own.get("final_cost", lambda x: 0)(early[:n])


class Peer:
    """One of the two solvers, set up for one mesh. A call gives the cost."""

    def __init__(self, posed, name, steps, stages, tolerance, warm=False, iterations=500):
        program, cost = transcribed(posed, steps, stages)
        symbols, *numbers = zip(*program.unknowns, strict=True)
        rows, equal = zip(*program.rows, strict=True)
        equal = np.concatenate(equal)
        options = {"print_time": False, "show_eval_warnings": False}
        options[name] = {"print_level": 0, "tol": tolerance, "max_iter": iterations}
        if name == "ipopt":
            # A high barrier would push a `warm` guess into another minimum.
            options[name] |= {"sb": "yes"} | ({"mu_init": 1e-6} if warm else {})
        else:
            options |= {"structure_detection": "auto", "equality": equal.tolist()}
        problem = {"x": casadi.vertcat(*symbols), "f": cost, "g": casadi.vertcat(*rows)}
        self.solver, self.setting = casadi.nlpsol("peer", name, problem, options), (steps, stages)
        self.tolerance = tolerance
        given = dict(zip(("x0", "lbx", "ubx"), map(np.concatenate, numbers), strict=True))
        given |= dict(lbg=np.where(equal, 0, -np.inf), ubg=0)
        self.arguments = {key: casadi.DM(value) for key, value in given.items()}

    def __call__(self):
        return float(self.solver(**self.arguments)["f"])

    def cost(self):
        """NaN if the solver fails."""
        cost = self()
        return cost if self.solver.stats()["success"] else np.nan

    def iterations(self):
        stats = self.solver.stats()
        return stats["fatrop"]["iterations_count"] if "fatrop" in stats else stats["iter_count"]
