"""Linear-quadratic optimal control and differential games in JAX.

The names here, `lqjax.plot` and `lqjax.examples` are the interface. All other modules are internal.
"""

import importlib
from types import ModuleType

from lqjax import examples
from lqjax.analysis.filtering import kalman
from lqjax.analysis.nash import nash_gap
from lqjax.analysis.regulators import dlqr, lqr
from lqjax.analysis.sampling.discretize import discretize
from lqjax.analysis.simulation import simulate
from lqjax.analysis.steady import steady_state
from lqjax.crowds.network import NetworkGame
from lqjax.crowds.population import PopulationGame
from lqjax.interior.feedback.tactics import Curvature
from lqjax.methods.base import Transition
from lqjax.methods.composition import Composition
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.methods.exact import Doubling
from lqjax.methods.extrapolation import Extrapolation
from lqjax.methods.magnus import CommutatorFree, Magnus
from lqjax.methods.near_integrable import NearIntegrable
from lqjax.methods.splitting import SP2, SP4, SP6, Splitting
from lqjax.methods.tableau import Tableau
from lqjax.nonlinear.constrained import constrained
from lqjax.nonlinear.models import NonlinearGame, NonlinearProblem
from lqjax.passes.shared.report import SolveError, Status
from lqjax.problems.control import Problem
from lqjax.problems.games import Game, ZeroSumGame
from lqjax.problems.linearization import linearize
from lqjax.problems.padding import pad_players
from lqjax.problems.sampled import Sampled
from lqjax.problems.waypoints import Waypoints
from lqjax.problems.weights import PositiveDefinite
from lqjax.solving.solution import Solution
from lqjax.solving.solver import solve
from lqjax.solving.stepper import Stepper
from lqjax.sweeping.sweep import sweep
from lqjax.tuning import tune

__version__ = "0.2.0"

__all__ = [
    "SP2",
    "SP4",
    "SP6",
    "CommutatorFree",
    "Composition",
    "Curvature",
    "DormandPrince",
    "Doubling",
    "Extrapolation",
    "Game",
    "Magnus",
    "NearIntegrable",
    "NetworkGame",
    "NonlinearGame",
    "NonlinearProblem",
    "constrained",
    "PopulationGame",
    "PositiveDefinite",
    "Problem",
    "Sampled",
    "Solution",
    "SolveError",
    "Splitting",
    "Status",
    "Stepper",
    "Tableau",
    "Transition",
    "Waypoints",
    "ZeroSumGame",
    "discretize",
    "dlqr",
    "examples",
    "kalman",
    "linearize",
    "lqr",
    "nash_gap",
    "pad_players",
    "simulate",
    "solve",
    "steady_state",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is optional and slow to import.
    if name == "plot":
        return importlib.import_module("lqjax.plot")
    raise AttributeError(f"module 'lqjax' has no attribute {name!r}")
