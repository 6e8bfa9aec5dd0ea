"""Targets and nonlinear games beside the tools made for them: `python -m benchmarks.specialists`.

Each peer is run if it is installed: nctpy and pydgens.
"""

import jax
import numpy as np

import lqjax as lq
from benchmarks.measure import Compiled, at_loosest, best_times, once, seconds, setup, table, times
from benchmarks.nonlinear_models import contested_pendulum
from benchmarks.other_peers import has

TARGET = 1e-6


def row(title, peer, calls, firsts, errors, share=1):
    """The peer's call does this `share` of the job."""
    time = best_times(calls, 5)
    time[peer] /= share
    cell = lambda name: f"{seconds(time[name])} ({errors[name]:.0e})"
    speed = times(time[peer] / time["lqjax"])
    return [title, cell("lqjax"), f"{peer}: {cell(peer)}", speed, *map(seconds, firsts)]


def transfers(n=200, count=250, sample=5):
    """The control energy of each transfer. The error is the largest miss of a target.

    Both find x and u at the 1,001 times that nctpy always takes, and apply Simpson's rule. nctpy
    takes one transfer at a time, so its time for a `sample` is multiplied out.
    """
    from nctpy.energies import get_control_inputs, integrate_u

    random, identity = np.random.default_rng(0), np.eye(n)
    links = np.triu(random.uniform(size=(n, n)) * (random.uniform(size=(n, n)) < 0.1), 1)
    A = (links + links.T) / (1 + np.linalg.norm(links + links.T, 2)) - identity
    starts, ends = random.normal(size=(2, count, n))

    ts, simpson = np.linspace(0, 1, 1001), np.r_[1, np.tile([4, 2], 499), 4, 1] / 3

    def own(x0, xT):
        solution = lq.solve(lq.Problem(A, identity, identity, identity, T=1, x0=x0, xT=xT), ts=ts)
        return simpson @ (solution.u**2).sum(1), abs(solution.x[-1] - xT).max()

    def peer(x0, xT):
        x, u, _ = get_control_inputs(A, 1, identity, x0, xT, system="continuous", rho=1, S=identity)
        return integrate_u(u).sum(), abs(x[-1] - xT).max()

    ours = Compiled(jax.vmap(own), starts, ends)
    loop = lambda: list(map(peer, starts[:sample], ends[:sample]))
    first, theirs = once(loop)
    np.testing.assert_allclose(ours.result[0][:sample], [e for e, _ in theirs], rtol=TARGET)
    errors = {"lqjax": ours.result[1].max(), "nctpy": max(miss for _, miss in theirs)}
    title = f"{count:,} transfers, {n} nodes"
    calls, share = {"lqjax": ours, "nctpy": loop}, sample / count
    return row(title, "nctpy", calls, (ours.first, first / share), errors, share)


def loosest(model, error):
    """lqjax on the coarsest mesh, and at the loosest tolerance, at which the cost is on target."""
    tolerances, on_target = 10.0 ** -np.arange(1, 7), lambda cost: error(cost) <= TARGET
    for steps in (8, 16, 32):
        cost = lambda model, rtol, k=steps: lq.solve(model, steps=k, rtol=rtol, ts=[model.T]).cost
        if call := at_loosest(cost, model, tolerances, on_target):
            return call
    raise ArithmeticError("no mesh was fine enough")


def feedback_game(exact=(1.414575729, 2.324900641), steps=60):
    """PYDGENS is of first order, so no practical number of steps reaches the target."""
    import pydgens

    model, h = contested_pendulum("feedback"), 3 / steps
    players = [
        pydgens.player(cost=pydgens.player_cost(running=cost), joint_ctrl_slice=slice(i, i + 1))
        for i, cost in enumerate(lambda t, x, u, cost=cost: cost(t, x, u) for cost in model.costs)
    ]
    dynamics = pydgens.nonlinear_dynamics(
        nx=2, nu=2, dynamics=lambda t, x, u: model.dynamics(t, x, u)
    )
    game = pydgens.game(
        tg=pydgens.time_grid(nt=steps + 1, dt=h), dynamics=dynamics, players=players
    )
    error = lambda costs: np.abs(np.array(costs) / exact - 1).max()
    theirs, ours = lambda: pydgens.solve(game, x0=model.x0, method="ilq"), loosest(model, error)
    first, solved = once(theirs)
    path = (np.zeros(steps), solved.states[:steps], solved.joint_controls[:steps])
    costs = [h * jax.vmap(cost)(*path).sum() for cost in model.costs]
    calls, errors = (
        {"lqjax": ours, "PYDGENS": theirs},
        {"lqjax": error(ours()), "PYDGENS": error(costs)},
    )
    return row("pendulum game, feedback", "PYDGENS", calls, (ours.first, first), errors)


def main():
    setup()
    parts = {"pydgens": feedback_game, "nctpy": transfers}
    header = ["job", "lqjax (error)", "peer (error)", "speed", "lqjax's first call", "the peer's"]
    table(header, (part() for package, part in parts.items() if has(package)))


if __name__ == "__main__":
    main()
