"""Array shapes used across the package: n states, p players, r controls each, m times."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int

Tree: TypeAlias = Any
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Scalar: TypeAlias = Float[Array, ""]
Times: TypeAlias = Float[Array, " m"]
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Matrices: TypeAlias = Float[Array, "*batch rows columns"]
PerPlayer: TypeAlias = Float[Array, "p n n"]
#: U on top of every player's V, so that P[i] = V[i] U⁻¹.
Frame: TypeAlias = Float[Array, "1+p n n"]
