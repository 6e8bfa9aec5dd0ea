"""Four cars that keep a hard distance, from seeded starts: `python -m benchmarks.starts`.

It needs casadi, for the best responses.
"""

import argparse
import collections

import casadi
import jax
import numpy as np

import lqjax as lq
from benchmarks import crossing_models as cars
from benchmarks.casadi_peer import Peer
from benchmarks.control_problems import Posed
from benchmarks.measure import once, seconds, setup
from lqjax.passes.shared.report import Cause

DISTANCE = 2.0
TS = np.linspace(0, cars.T, 3001)


def best_response(i, x, u, steps=300):
    """IPOPT's least cost for car i, near its path, against the others' paths."""
    read = lambda table: lambda t: np.array([np.interp(t, TS, column) for column in table.T])
    x_at, u_at, own = read(x), read(u), slice(4 * i, 4 * i + 4)

    def among(at, part, width):
        others = at.reshape(4, width)
        return casadi.vertcat(*(part if j == i else others[j] for j in range(4)))

    def apart(t, x, u):
        x = among(x_at(t), x, 4)
        return [DISTANCE**2 - cars.squared_gap(x, i, j) for j in range(4) if j != i]

    cost = lambda t, x, u: cars.own_cost(casadi, i, among(x_at(t), x, 4), among(u_at(t), u, 2))
    given = dict(
        dynamics=lambda t, x, u: cars.rates(casadi, x, u), cost=cost, path_constraint=apart
    )
    given |= dict(T=cars.T, x0=x[0, own], controls=2, u_min=-cars.LIMITS[:2], u_max=cars.LIMITS[:2])
    guess = lambda t: (x_at(t)[own], u_at(t)[2 * i : 2 * i + 2])
    return Peer(Posed(np.nan, given, guess), "ipopt", steps, 3, 1e-9, warm=True).cost()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, nargs=2, default=(0, 100), help="a range of seeds")
    parser.add_argument("--rtol", type=float, default=1e-4)
    parser.add_argument("--sample", type=int, default=10, help="how often to seek best responses")
    asked = parser.parse_args()
    setup()

    @jax.jit
    def solve(x0):
        game = cars.crossing(x0, DISTANCE, u_min=-cars.LIMITS, u_max=cars.LIMITS)
        solution = lq.solve(game, rtol=asked.rtol, ts=TS)
        return solution.x, solution.u, solution.cost, solution.stats, solution._record.report.cause

    starts, causes, spent, gains = cars.seeded_starts(asked.starts[1]), [], [], []
    for k in range(*asked.starts):
        took, (x, u, cost, stats, cause) = once(lambda k=k: solve(starts[k]))
        causes.append(Cause(int(cause)).name if cause else "OK")
        spent.append(took)
        print(k, causes[-1], f"{stats.iterations} iterations", seconds(took), flush=True)
        if cause == 0 and k % asked.sample == 0:
            best = [best_response(i, np.asarray(x), np.asarray(u)) for i in range(4)]
            gains.append(np.max(1 - np.array(best) / cost))
            print(f"  a best response gains {gains[-1]:.0e} of the cost", flush=True)
    print(dict(collections.Counter(causes)), "median", seconds(np.median(spent)))
    print(f"the most that a best response gains: {np.max(gains, initial=0):.0e}")


if __name__ == "__main__":
    main()
