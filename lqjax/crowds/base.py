"""What a population and a network have in common."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.passes.shared.report import NEVER, Cause, Report, status_of
from lqjax.problems import checks
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.breaks import functions_in
from lqjax.problems.reader import Coefficient, Reader
from lqjax.shapes import Flag, Scalar, Tree
from lqjax.solving.failures import message_for
from lqjax.solving.interface import Solver, WithOwnSolver
from lqjax.solving.linear_quadratic import Request, for_any_batch
from lqjax.solving.solution import Solution
from lqjax.tracing.failing import void_unless
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import T, lenient, pick, select, zeros_like

_EQUILIBRIA = ("open_loop", "feedback")


class Crowd(WithOwnSolver):
    """Players who each have a state of their own."""

    A: Coefficient
    B: Coefficient
    Q: Coefficient | None
    R: Coefficient
    QT: Coefficient | None
    discount: Array | None
    equilibrium: str = eqx.field(static=True)
    #: The sizes of one player's state and control.
    sizes: tuple[int, int] = eqx.field(static=True)

    def _read_common(self, given: dict[str, Any], equilibrium: str) -> Reader:
        if equilibrium not in _EQUILIBRIA:
            raise ValueError(f"equilibrium must be one of {_EQUILIBRIA}; got {equilibrium!r}.")
        read, self.equilibrium = Reader(given), equilibrium
        self.t0, self.T = read.horizon(given["t0"], given["T"])
        self.breakpoints = read.breakpoints(given["breakpoints"])
        return read

    def _at(self, name: str, t: Scalar) -> Array:
        value = getattr(self, name)
        return jnp.asarray(value(t) if callable(value) else value, self._dtype)

    @property
    def _end(self) -> Scalar:
        """The time at which the final weights are read."""
        return self.t0 if self.T is None else self.T

    @property
    @abc.abstractmethod
    def _is_team(self) -> bool: ...

    def _form(self) -> str:
        return "cooperative" if self._is_team else self.equilibrium

    @abc.abstractmethod
    def _reduced(self) -> LinearQuadratic:
        """What the passes solve."""

    @abc.abstractmethod
    def _coefficients(self) -> Iterator[tuple[str, bool]]:
        """Their names, and whether each is read at T."""

    def _require_valid(self, t: Scalar, when: str) -> None:
        """Raise for what the constructor could not check, since it was traced or a function."""
        for name, final in self._coefficients():
            if getattr(self, name) is not None:
                values = np.asarray(self._at(name, self._end if final else t))
                checks.require_finite(values[None], (name + when).format)

    @lenient
    def _explain(self, report: Report) -> str | None:
        if report.cause != Cause.BAD_DATA:
            return message_for(self._reduced(), report, "game")
        t = self._end if report.time == NEVER else jnp.asarray(report.time, self._dtype)
        when = f" at t = {t:.9g}" * bool(functions_in(self))
        try:
            self._require_valid(t, when)
        except ValueError as error:
            return str(error)
        return f"The coefficients must be finite, and R positive definite; one is not{when}."

    def _request(self, **options: Any) -> Solver:
        return _Request.read(self, **options)

    @abc.abstractmethod
    def _solved(self, request: Request) -> tuple[Solution, Flag]:
        """The solution, less its problem; and whether it deferred a rare pass."""

    @abc.abstractmethod
    def as_game(self) -> LinearQuadratic: ...


class _Request(Request):
    def solve(self, problem: Any) -> Solution:
        solution = _solve(problem, self.for_plain_call(problem._dtype))
        return dataclasses.replace(solution, _problem=problem)

    def attempt(self, problem: Any, complete: bool) -> tuple[Solution, Flag]:
        solution, deferred = _solve.attempt(complete, problem, self)
        return dataclasses.replace(solution, _problem=problem), deferred


@WithRarePasses
def _solve(crowd: Crowd, request: Request) -> tuple[Solution, Flag]:
    return for_any_batch(type(crowd)._solved)(crowd, request)


def standing(report: Report, results: T) -> T:
    """With zeros for the NaN of a failure, which a batch would share in its way back."""
    return select(report.ok, results, zeros_like(results))


def reported(solution: Solution, report: Report, inputs: Tree, **results: Any) -> Solution:
    """`solution` with these `results`, and with a `report` that may have failed since."""
    names = ("x", "u", "P", "K", "feedforward", "cost", "player_costs", "defect", "covariance")
    results = {name: getattr(solution, name) for name in names} | results
    return dataclasses.replace(
        solution,
        **void_unless(report.ok, results, pick(inputs)),
        error=jnp.where(report.ok | report.inaccurate, report.error, jnp.nan),
        status=status_of(report.cause),
        _record=solution._record._replace(report=report),
    )
