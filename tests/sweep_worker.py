"""Run by test_sweep.py, to sweep on several devices or in several processes."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
devices, processes, rank, port = map(int, sys.argv[1:])
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

import lqjax as lq  # noqa: E402

make = lambda Q: lq.Problem(0, 1, Q, 1, T=2, x0=1)
costs = lq.sweep(
    make, np.linspace(-1, 3, 23), select=lambda s: s.cost, batch_size=7, progress=False
)
print(json.dumps({"devices": jax.device_count(), "costs": costs.tolist()}))
