"""`python -m lqjax`: solve the paper's pollution game."""

import argparse
import importlib.util

import jax

import lqjax as lq


def save_plot(solution: lq.Solution, path: str) -> None:
    from matplotlib.figure import Figure

    from lqjax import plot

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.states(solution, left).set(title="Excess of the pollutant")
    plot.controls(solution, right).set(title="Emissions of each region")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m lqjax", description="Solve the paper's pollution game."
    )
    parser.add_argument(
        "--plot", default="pollution.png", help="where to save the plot (%(default)s)"
    )
    path = parser.parse_args().plot
    jax.config.update("jax_enable_x64", True)

    solution = lq.solve(lq.examples.pollution_game(), lq.SP6(), steps=40)
    print("Pollution game, 10 regions, open-loop Nash equilibrium, by SP6 in 40 steps")
    for player, cost in enumerate(solution.cost.tolist()):
        print(f"  player {player}   cost {cost:.11f}")
    print(f"x(T) = {solution.x[-1, 0]:.12f}")
    print(f"estimated relative error: {solution.error:.1e}")
    if importlib.util.find_spec("matplotlib") is None:
        print("Install Matplotlib to get a plot.")
        return
    try:
        save_plot(solution, path)
    except (OSError, ValueError) as error:
        parser.exit(1, f"Could not save the plot to {path}: {error}\n")
    print(f"Saved the plot to {path}")


if __name__ == "__main__":
    main()
