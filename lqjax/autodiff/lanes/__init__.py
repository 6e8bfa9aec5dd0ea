"""`vmap` with the batch as the fastest axis.

JAX puts a batch axis first. Where each member is a few small matrices, that leaves the inner loops
too short for vector instructions. This interpreter keeps the batch last instead, for the
operations it knows, and hands any other to `jax.vmap`.
"""
