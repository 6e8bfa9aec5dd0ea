"""Functions of time as pytrees: a hashable list of operations, and the numbers it captured.

Two closures that differ only in their numbers get equal programs, so `jit` compiles once, and
derivatives and batches reach whatever they captured. Operations that do not depend on the time
are done once, when the function is recorded.
"""

from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, primitives
from jax.typing import ArrayLike, DTypeLike

from lqjax.shapes import Scalar, Tree
from lqjax.tracing.indexing import Indexing
from lqjax.tracing.inlining import inlined
from lqjax.tracing.jaxprs import (
    bind,
    calls_back,
    calls_lapack,
    evaluate,
    key_of,
    marks_varying,
    needed,
    step_key,
)
from lqjax.tracing.mending import mended, needs_mending
from lqjax.tracing.primitives import settle
from lqjax.tracing.sharding import varying
from lqjax.tracing.signals import Reading, read_signals
from lqjax.tracing.smoothness import can_jump, is_rough
from lqjax.tracing.trees import is_float

# XLA counts these as cheap, and would repeat them for every entry of a matrix they scale.
_REPEATED = (primitives.sin_p, primitives.cos_p)

_recording: ContextVar[tuple[Any, list[Array]] | None] = ContextVar("recording", default=None)


def announce_knots(t: Any, knots: Sequence[Array]) -> None:
    """Tell the function being recorded, if `t` is its argument, where it is not smooth."""
    recording = _recording.get()
    if recording is not None and recording[0] is t:
        recording[1].extend(k for k in knots if not any(k is seen for seen in recording[1]))


class _Operation(NamedTuple):
    equation: Any
    #: Positions in the list of values so far, or literals.
    inputs: tuple[Any, ...]


@dataclass(frozen=True)
class Program:
    """Operations on the list [t, *arguments, *captured]; each appends its results to the list."""

    key: Hashable = field(repr=False)
    structure: Any = field(repr=False)
    dtype: Any
    shapes: tuple[tuple[int, ...], ...]
    #: For each result, whether it depends on the time.
    varies: tuple[bool, ...]
    rough: bool
    #: None once pickled.
    operations: tuple[_Operation, ...] | None = field(compare=False, repr=False)
    outputs: tuple[Any, ...] = field(compare=False, repr=False)
    digest: int = field(repr=False)
    #: Whether it reads the time, and whether it can jump in the vectors.
    timed: bool = False
    jumps: bool = False
    #: The shapes and types of t, the vectors and the captured numbers.
    inputs: tuple[jax.ShapeDtypeStruct, ...] = field(default=(), compare=False, repr=False)

    def __hash__(self) -> int:
        return self.digest

    def __deepcopy__(self, _: object) -> "Program":
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        """JAX's operations cannot be pickled, so only their outline is."""
        outline = (self.structure, self.dtype, self.shapes, self.varies, self.rough)
        return Program, (None, *outline, None, (), 0)

    def run(self, values: list[Any], run: Callable[[Any, list], list[Array]]) -> list[Array]:
        """The results for these inputs, with each operation done by `run`."""
        if self.operations is None:
            raise ValueError(
                "This problem was pickled, and a function of t does not survive that: JAX cannot "
                "store its operations. A solution's arrays are intact. To evaluate it at other "
                "times, or to solve again, build the problem anew."
            )
        values = list(values)
        read = lambda slot: slot.val if isinstance(slot, Literal) else values[slot]
        for operation in self.operations:
            values += run(operation.equation, [read(slot) for slot in operation.inputs])
        return [jnp.asarray(read(slot)) for slot in self.outputs]

    def reads(self, position: int) -> bool:
        """Whether a result may depend on this entry of the list [t, *arguments]."""
        slots = (*self.outputs, *(s for one in self.operations or () for s in one.inputs))
        return any(isinstance(slot, int) and slot == position for slot in slots)

    @property
    def constant(self) -> bool:
        return not any(self.varies)

    @property
    def calls_lapack(self) -> bool:
        return calls_lapack([operation.equation for operation in self.operations or ()])

    @cached_property
    def calls_back(self) -> bool:
        return calls_back([operation.equation for operation in self.operations or ()])


class TimeFunction(eqx.Module):
    """A recorded function of a scalar time, and perhaps of vectors."""

    captured: tuple[Array, ...]
    knots: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def __call__(self, t: ArrayLike, *vectors: Array) -> Tree:
        announce_knots(t, self.knots)
        results = self.program.run(self._inputs(t, vectors), Indexing(vectors, _replay))
        return self.program.structure.unflatten(results)

    def _inputs(self, t: ArrayLike, vectors: Sequence[Array]) -> list[Array]:
        return [jnp.asarray(t, self.program.dtype), *vectors, *self.captured]

    @property
    def reading(self) -> Reading:
        """What its operations tell of where it switches."""
        return _reading(self.program, len(self.captured), bool(self.knots))

    def signals(self, t: ArrayLike, *vectors: Array) -> Array:
        """A vector whose zeros are where this function can jump or kink, in t or in the vectors.

        Each entry changes sign there. Not every zero need be a jump or a kink. What happens
        inside a callback or a `while_loop`, or to its results, has no entry.
        """
        return self.reading.zeros(self._inputs(t, vectors))


@lru_cache(maxsize=256)
def _reading(program: Program, captured: int, has_knots: bool) -> Reading:
    vectors = len(program.inputs) - 1 - captured
    return read_signals(inlined(program.run, program.inputs), vectors, has_knots)


def record(
    function: Callable[..., Tree],
    dtype: DTypeLike,
    lift: bool = True,
    arguments: Sequence[int] = (),
    name: str | None = None,
) -> TimeFunction:
    """Trace a `function` of t, and of vectors whose sizes are the `arguments`.

    With `lift`, Python floats in it count as captured numbers too. A user's function has a `name`.
    """

    def with_knots(t: Scalar, *vectors: Array) -> Tree:
        knots: list[Array] = []
        token = _recording.set((t, knots))
        try:
            return function(t, *vectors), knots
        finally:
            _recording.reset(token)

    inputs = [jax.ShapeDtypeStruct(shape, dtype) for shape in [(), *((k,) for k in arguments)]]
    # By default a GPU gives products in float32 three digits.
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        closed, (shapes, knot_shapes) = jax.make_jaxpr(with_knots, return_shape=True)(*inputs)
        if name is not None and needs_mending(closed):
            closed = mended(closed, name)
    jaxpr, count = closed.jaxpr, len(closed.jaxpr.outvars) - len(knot_shapes)
    known, moving = _run_constant_part(jaxpr, closed.consts)
    value = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]

    results = jaxpr.outvars[:count]
    used = [atom for eqn in moving for atom in eqn.invars] + list(results)
    lifted = lambda atom: (
        lift and is_float(atom.val) if isinstance(atom, Literal) else atom in known
    )
    captured = list({id(atom): atom for atom in used if lifted(atom)}.values())
    order = [*jaxpr.invars, *captured, *(out for eqn in moving for out in eqn.outvars)]
    slots = {id(atom): position for position, atom in enumerate(order)}
    locate = lambda atoms: tuple(slots.get(id(atom), atom) for atom in atoms)

    operations = tuple(_Operation(e, locate(e.invars)) for e in moving)
    key = key_of(
        (
            [step_key(eqn, locate) for eqn in moving],
            locate(results),
            [a.aval for a in (*jaxpr.invars, *captured)],
        )
    )
    program = Program(
        key=key,
        structure=jax.tree.structure(shapes),
        dtype=np.dtype(dtype),
        shapes=tuple(atom.aval.shape for atom in results),
        varies=tuple(not (isinstance(atom, Literal) or atom in known) for atom in results),
        rough=is_rough(jaxpr, count),
        operations=operations,
        outputs=locate(results),
        digest=hash(key),
        timed=any(atom is jaxpr.invars[0] for atom in used),
        jumps=bool(arguments) and can_jump(jaxpr, count),
        inputs=(*inputs, *(jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in captured)),
    )
    arrays = lambda atoms: tuple(_as_array(value(atom), atom.aval.dtype) for atom in atoms)
    return TimeFunction(arrays(captured), arrays(jaxpr.outvars[count:]), program)


def _as_array(value: Any, dtype: DTypeLike) -> Array:
    """A strongly typed array, without compiling a conversion where none is needed."""
    if not isinstance(value, Array):
        return jnp.asarray(np.array(value, dtype))
    return jnp.asarray(value, dtype) if jax.typeof(value).weak_type else value


def _replay(operation: Any, inputs: list[Any]) -> list[Array]:
    """Run an operation. `shard_map` may have been in force then and not now, or the reverse."""
    if operation.primitive is primitives.jit_p:
        return evaluate(operation.params["jaxpr"], inputs, _replay)
    if marks_varying(operation):
        return inputs
    results = bind(operation, varying(inputs))
    return settle(results) if operation.primitive in _REPEATED else results


def _run_constant_part(jaxpr: Any, consts: Sequence[Any]) -> tuple[dict[Any, Any], list[Any]]:
    """The values that do not depend on the time, and the equations that do."""
    known = dict(zip(jaxpr.constvars, consts, strict=True))
    moving = []
    for eqn in needed(jaxpr):
        if all(isinstance(atom, Literal) or atom in known for atom in eqn.invars):
            inputs = [a.val if isinstance(a, Literal) else known[a] for a in eqn.invars]
            known.update(zip(eqn.outvars, bind(eqn, inputs), strict=True))
        else:
            moving.append(eqn)
    return known, moving
