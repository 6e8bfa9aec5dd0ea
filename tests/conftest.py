import gc
import os
from pathlib import Path

# Idle BLAS threads spin, and would take the core of the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests keep Equinox's checks, which importing the benchmarks would turn off.
os.environ.setdefault("EQX_ON_ERROR", "raise")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from .flags import xla_flags  # noqa: E402

# Tracing makes millions of objects that live on, and every full collection visits them all.
gc.set_threshold(1_000_000)
# Source locations in the compiled programs are a fifteenth of the time, and no test reads them.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile at level 0: faster for the tests, but not the code that users get",
    )


def pytest_configure(config):
    os.environ.setdefault("XLA_FLAGS", xla_flags(config.getoption("unoptimised")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each case of a slow test compiles anew. Its first is its sample, and the rest are `full`."""
    sampled = set()
    for item in items:
        marks, test = {mark.name for mark in item.iter_markers()}, (item.path, item.originalname)
        if marks & {"slow", "accuracy"} and not marks & {"full", "every_case"}:
            if test in sampled:
                item.add_marker(pytest.mark.full)
            sampled.add(test)


@pytest.fixture(scope="session")
def reference():
    default = Path(__file__).parents[2] / "shared" / "reference"
    folder = Path(os.environ.get("LQJAX_REFERENCE", default))
    if not folder.is_dir():
        pytest.skip(f"no reference problems in {folder}; set LQJAX_REFERENCE")
    return folder


@pytest.fixture
def compilations():
    seen = []
    listener = lambda event, *_, **__: seen.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The CPU runs the branches that are meant for other devices."""
    chosen = lambda *args, default, cpu: default(*args)
    monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
    jax.clear_caches()
    yield
    jax.clear_caches()
