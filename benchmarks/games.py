"""Nonlinear games: `python -m benchmarks.games [parts]`. It needs casadi and pydgens."""

import argparse
from functools import partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import lqjax as lq
from benchmarks import crossing_models as cars
from benchmarks.casadi_peer import Peer
from benchmarks.control import TARGET, TOLERANCES
from benchmarks.control_problems import Posed
from benchmarks.crossing_models import LIMITS, potential, staggered
from benchmarks.measure import Compiled, at_loosest, best_times, once, seconds, setup, table, times


def own_potential(steps, error):
    """lqjax from this many steps, at the loosest `rtol` at which the potential is on target."""

    def run(game, rtol):
        solution = lq.solve(game, steps=steps, rtol=rtol, guess=staggered)
        record = solution._record
        running = jnp.vectorize(lambda z: potential(jnp, 0, z[:16], z[16:]), signature="(k)->()")
        value = cars.T * jnp.sum(record.earlier.path.mesh.weights * running(record.now.z))
        return value, solution.u, solution.stats.iterations

    game = cars.crossing(u_min=-LIMITS, u_max=LIMITS)
    on_target = lambda result: error(result[0]) <= TARGET and np.isfinite(result[1]).all()
    return at_loosest(run, game, 10.0 ** -np.arange(0, 4, 0.5), on_target)


def against_ipopt():
    """The error is in the potential, against IPOPT's on a fine mesh."""
    given = dict(T=cars.T, x0=cars.STARTS.ravel(), controls=8)
    given |= dict(dynamics=lambda t, x, u: cars.rates(casadi, x, u), u_min=-LIMITS, u_max=LIMITS)
    posed = Posed(np.nan, given | dict(cost=lambda *a: potential(casadi, *a)), staggered)
    least = Peer(posed, "ipopt", 300, 4, 1e-10).cost()
    error = lambda value: abs(value / least - 1)
    own = {("lqjax", k): call for k in (6, 8, 12) if (call := own_potential(k, error))}
    peers = {}
    for stages in (3, 4):
        make = lambda steps, tol, stages=stages: Peer(posed, "ipopt", steps, stages, tol)
        reaches = lambda peer: error(peer.cost()) <= TARGET
        steps = next(k for k in range(8, 200, 2) if reaches(make(k, 1e-8)))
        peers[stages] = next(filter(reaches, (make(steps, tol) for tol in TOLERANCES)))
    spent = best_times(peers | own)
    ours = own[fastest := min(own, key=spent.get)]
    peer = peers[best := min(peers, key=spent.get)]
    first = once(lambda: Peer(posed, "ipopt", *peer.setting, peer.tolerance)())[0]
    value, _, iterations = ours()
    rows = [
        (f"lqjax, `steps={fastest[1]}`", spent[fastest], error(value), iterations, ours.first),
        ("IPOPT", spent[best], error(peer()), peer.iterations(), first),
    ]
    cells = ([name, seconds(t), f"{e:.0e}", k, seconds(f)] for name, t, e, k, f in rows)
    table(["four cars", "time", "error", "iterations", "first call"], cells)
    print(f"speed: {times(spent[best] / spent[fastest])}\n")


def against_pydgens():
    """Its errors are in x: PYDGENS's is twice what half its step changes, and ours the estimate."""
    from pydgens import solve
    from pydgens.examples import multi_car_intersection as example

    def theirs(specs, steps):
        game, x0, *_ = example.build_multi_car_intersection_game(
            car_specs=specs, nt=steps + 1, dt=cars.T / steps
        )
        path, laws = example.initial_intersection_strategy(game, x0, specs)
        own = dict(init_traj=path, init_strat=laws, max_iters=100, backtrack_max_iters=50)
        return lambda: solve(game, x0=x0, method="ilq", **own)

    def row(chosen):
        specs = [example.default_car_specs()[i] for i in chosen]
        peer = theirs(specs, 60)
        (first, coarse), fine = once(peer), theirs(specs, 120)()
        change = 2 * np.abs(fine.states[::2] - coarse.states).max() / np.abs(fine.states).max()
        run = lambda game: (lambda s: (s.u, s.error, s.status))(lq.solve(game, rtol=1e-2))
        ours = Compiled(
            run,
            cars.crossing(cars.STARTS[: len(chosen)], equilibrium="feedback", curvature="costs"),
        )
        spent = best_times({"lqjax": ours, "peer": peer}, 1)
        _, error, status = ours.result
        own = f"{error:.0e}" if status == lq.Status.OK else "refused"
        cells = f"{seconds(spent['lqjax'])} ({own})", f"{seconds(spent['peer'])} ({change:.0e})"
        print(f"PYDGENS says that it converged: {coarse.converged}, {fine.converged}")
        return len(chosen), *cells, seconds(ours.first), seconds(first)

    header = ["cars", "lqjax (error)", "PYDGENS (error)", "lqjax's first call", "PYDGENS's"]
    table(header, [row(chosen) for chosen in ((0, 2), (0, 2, 1, 3))])


def warm_and_cold():
    """The warm step is 0.1 later than the last plan, from its state times 1.01."""

    def row(title, game, **options):
        run = lambda game, guess: lq.solve(game, guess=guess, **options)
        first, plan = once(lambda: run(game, None))
        later = game.shifted(0.1, 1.01 * np.array([np.interp(0.1, plan.ts, x) for x in plan.x.T]))
        # A plan that holds no path starts cold, in the same program.
        guesses = {"cold": jax.tree.map(jnp.zeros_like, plan), "warm": plan}
        used = jax.jit(lambda *args: (lambda s: (s.x, s.u, s.stats.iterations))(run(*args)))
        calls = {name: partial(used, later, guess) for name, guess in guesses.items()}
        results = {name: call() for name, call in calls.items()}
        assert all(np.isfinite(result[1]).all() for result in results.values())
        whole = {(name, "whole"): partial(run, later, guess) for name, guess in guesses.items()}
        spent = best_times(calls | whole, 3)
        cells = [f"{seconds(spent[name])}, {result[2]}" for name, result in results.items()]
        ratios = spent["warm"] / spent["cold"], spent["warm", "whole"] / spent["cold", "whole"]
        jax.clear_caches()
        return title, *cells, *map(times, ratios), seconds(first)

    soft, hard = (cars.crossing(cars.STARTS, d, u_min=-LIMITS, u_max=LIMITS) for d in (None, 2.0))
    jobs = [
        ("three unicycles, no options", lq.examples.crossing_unicycles(), {}),
        ("four cars with a penalty, `steps=16, rtol=0.1`", soft, dict(steps=16, rtol=0.1)),
        ("with a hard distance, `steps=16, rtol=0.1`", hard, dict(steps=16, rtol=0.1)),
        ("with a hard distance, no options", hard, {}),
    ]
    header = ["game", "cold", "warm", "warm over cold", "with P and K", "first call"]
    table(header, (row(title, game, **options) for title, game, options in jobs))


def by_players(n=12):
    """A ring of n states, whose n controls are divided among the players."""

    def call(players):
        own = np.arange(n).reshape(players, -1)
        costs = [lambda t, x, u, k=k: x[k] @ x[k] + u[k] @ u[k] for k in own]
        rates = lambda t, x, u: jnp.sin(jnp.roll(x, 1)) - x + u
        game = lq.NonlinearGame(rates, costs, controls=[n // players] * players, T=2, x0=np.ones(n))
        run = lambda game: (lambda s: (s.u, s.stats.evaluations))(lq.solve(game, steps=32))
        return Compiled(run, game)

    calls = {players: call(players) for players in (2, 4, 12)}
    spent = best_times(calls, 3)
    rows = ([p, seconds(spent[p] / int(call.result[1]))] for p, call in calls.items())
    table(["players", "time for each stage and iteration"], rows)


PARTS = {f.__name__: f for f in (against_ipopt, against_pydgens, warm_and_cold, by_players)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {list(PARTS)}")
    setup()
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
