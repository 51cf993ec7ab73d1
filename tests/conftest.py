import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest

from gsa_jax._problem import tracing
from gsa_jax._programs import programs

ROOT = Path(__file__).parent.parent
MAPPINGS = Path("/proc/self/maps")
MOST_MAPPINGS = 45_000  # Linux allows a process 65,530, and a compiled program takes several hundred.
matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--optimized", action="store_true", help="compile as for users, which takes twice as long"
    )


def pytest_configure(config):
    if not config.getoption("optimized"):
        # The workers keep every core busy, so splitting a compilation only adds work.
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
        if jax.__version__.startswith("0.10."):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Tracing makes millions of objects that live long, and the collector would visit them again and again.
    gc.set_threshold(100_000, 50, 100)
    # The suite's time is nearly all compilation, and many tests ask for the same programs.
    programs.capacity = 400
    tracing._programs.capacity = 400
    folder = config.cache.mkdir("jax")
    jax.config.update(
        "jax_compilation_cache_dir", str(folder / os.environ.get("PYTEST_XDIST_WORKER", "main"))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def optimization(request, monkeypatch):
    """Most tests search briefly, so they are done sooner with machine code that is quick to compile."""
    is_long = any(request.node.get_closest_marker(name) for name in ("long_search", "end_to_end"))
    is_optimized = is_long or request.config.getoption("optimized")
    jax.config.update("jax_disable_most_optimizations", not is_optimized)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not is_optimized))  # For any new process.


@pytest.fixture(autouse=True)
def room_for_programs():
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        programs.entries.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that is handed to XLA or found in the persistent cache."""
    events = []

    def note(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture
def data():
    if "GSA_JAX_DATA" not in os.environ:
        pytest.skip("GSA_JAX_DATA does not name a folder that holds nist, gset and tsplib")
    return Path(os.environ["GSA_JAX_DATA"])


@pytest.fixture
def python():
    """Runs a new interpreter in the project, and returns what it printed."""

    def run(*arguments, cwd=ROOT, **environment):
        command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
