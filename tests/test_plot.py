import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import lqjax as lq
from lqjax.__main__ import main
from lqjax.tuning import TuneResult

from .oracles import double_integrator, scalar_problem


def test_lines_hold_the_solution():
    solution = lq.solve(double_integrator())
    views = {
        lq.plot.states: solution.x,
        lq.plot.controls: solution.u,
        lq.plot.gains: solution.K[:, 0],
        lq.plot.eigenvalues: np.linalg.eigvalsh(solution.P)[:, ::-1],
    }
    for view, wanted in views.items():
        ax = Figure().subplots()
        assert view(solution, ax=ax) is ax
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], wanted.T, atol=1e-12)


@pytest.mark.slow
def test_many_players_get_a_colour_bar():
    ax = lq.plot.controls(lq.solve(lq.examples.pollution_game(100, rho=0.1)), Figure().subplots())
    assert (len(ax.lines), ax.get_legend(), len(ax.figure.axes)) == (100, None, 2)


def test_history_and_heatmap():
    result = TuneResult(None, 1e-9, np.array([1, 1e-3, 1e-9]), True)
    assert lq.plot.history(result, Figure().subplots()).get_yscale() == "log"
    ax = lq.plot.heatmap([0, 1, 2], [0, 1], np.arange(6), Figure().subplots())
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[0, 2, 4], [1, 3, 5]])


def test_failed_solution_is_not_drawn():
    with pytest.raises(lq.SolveError):
        lq.plot.states(lq.solve(scalar_problem(Q=-1), throw=False))


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["lqjax"])
    main()
    assert "player 0   cost 7.5383077385" in capsys.readouterr().out
    assert (tmp_path / "pollution.png").stat().st_size > 10_000
