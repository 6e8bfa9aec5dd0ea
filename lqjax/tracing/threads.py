"""Compiled calls side by side. They release the GIL, so threads can use all cores."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import jax

from lqjax.tracing.trees import T


def on_threads(
    function: Callable[[Any], T], tasks: Iterator, threads: int
) -> Generator[T, None, None]:
    """`map(function, tasks)`, a few tasks ahead of its reader. Closing it drops those not begun."""
    # The first call compiles, and all threads would do that at once.
    yield from map(function, islice(tasks, 1 if threads > 1 else None))
    # A thread does not inherit this setting from a `with` block.
    x64 = jax.enable_x64.value

    def run(task: Any) -> T:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(task))

    pool = ThreadPoolExecutor(threads, thread_name_prefix="lqjax")
    pending: deque[Future[T]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
