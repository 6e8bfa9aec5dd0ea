"""Linear-quadratic optimal control and differential games in JAX."""

from lqjax.backward.doubling import Doubling
from lqjax.backward.extrapolation import Extrapolation
from lqjax.backward.magnus import CommutatorFree, Magnus
from lqjax.backward.runge_kutta import DormandPrince
from lqjax.forward.base import Transition
from lqjax.forward.composition import Composition
from lqjax.forward.near_integrable import NearIntegrable
from lqjax.forward.splitting import SP2, SP4, SP6, Splitting
from lqjax.forward.tableau import Tableau
from lqjax.problems.control import Problem
from lqjax.problems.games import Game, ZeroSumGame
from lqjax.problems.sampled import Sampled
from lqjax.problems.weights import PositiveDefinite
from lqjax.solution import Solution
from lqjax.solver import solve
from lqjax.status import SolveError, Status
