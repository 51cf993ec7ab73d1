import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax import _hardware
from gsa_jax._api.solve import set_up
from gsa_jax._core.options import Options
from gsa_jax._problem.source import Objective
from gsa_jax._run import threads
from gsa_jax._run.engine import ScanEngine

HERE = Path(__file__).parent
PROBLEM = gsa.problems.rastrigin(10)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_devices(python, tmp_path):
    assert python(HERE / "four_devices.py", tmp_path / "run.npz").split() == ["same"] * 5


@pytest.mark.slow
def test_two_processes_share_a_run_and_one_file(tmp_path):
    # Gloo binds to the host name's address, so the processes get a network of their own with only loopback.
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs Linux network namespaces")
    command = [*isolate, sys.executable, HERE / "two_hosts.py", tmp_path / "run.npz"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.count("agreed") == 2, done.stdout + done.stderr


@pytest.mark.long_search
@pytest.mark.parametrize("method", [gsa.GSA(), gsa.Population()], ids=["gsa", "population"])
def test_the_accelerators_plan_runs_the_same_search(method, monkeypatch):
    options = {"method": method, "n_chains": 1024, "n_steps": 1, "polish": False}
    serial = gsa.minimize(PROBLEM.fun, PROBLEM.bounds, **options)
    monkeypatch.setattr(_hardware, "is_serial_platform", lambda platform: False)
    parallel = gsa.minimize(PROBLEM.fun, PROBLEM.bounds, **options)
    # Another program rounds differently, which tips a rare decision.
    assert np.isclose(parallel.chains.fun, serial.chains.fun, rtol=1e-2).mean() > 0.9
    assert gsa.minimize(PROBLEM.fun, PROBLEM.bounds, **options | {"n_steps": 1000, "target": 1e-3}).success


@pytest.mark.long_search
def test_the_accelerators_plan_makes_the_same_descents_and_turns(monkeypatch):
    def run():
        return gsa.minimize(PROBLEM.fun, PROBLEM.bounds, n_chains=256, n_steps=24, history=True)

    serial = run()
    monkeypatch.setattr(_hardware, "is_serial_platform", lambda platform: False)
    parallel = run()
    # Another program rounds differently, so the descents part after the first step, but get as much work.
    np.testing.assert_allclose(parallel.history.mean[0], serial.history.mean[0], rtol=0.05)
    assert 0 < serial.njev < serial.nfev
    assert parallel.njev == pytest.approx(serial.njev, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [gsa.GSA(), gsa.GSA(sampler="exact", move="isotropic"), gsa.Population(), gsa.Population(relax=True)],
)
def test_the_whole_solver_lowers_for_accelerators(method, monkeypatch):
    def solve(key):
        constraint = gsa.Constraint(jnp.sum, upper=1)
        result = gsa.minimize(
            PROBLEM.fun, PROBLEM.bounds, key=key, method=method, constraints=constraint, history=True
        )
        return jax.tree.leaves(result)

    monkeypatch.setattr(_hardware, "is_serial_platform", lambda platform: False)
    text = jax.export.export(jax.jit(solve), platforms=["cuda", "rocm", "tpu"])(
        jax.random.key(0)
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_a_costly_objective_is_evaluated_in_small_batches():
    def fun(x, data):
        return jnp.mean(jnp.tanh(jnp.tanh(data @ x.reshape(2, 8)) @ x.reshape(8, 2)) ** 2)

    def solve(data):
        return gsa.minimize(fun, [(-1, 1)] * 16, args=(data,), method=gsa.GSA(), polish=False).fun

    program = jax.jit(solve).lower(jnp.zeros((50_000, 2))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50e6  # All chains at once would take 6.5 GB.


def count_calls(**options):
    return ScanEngine(set_up(Objective(PROBLEM.fun), PROBLEM.bounds, Options(**options))).plan.n_calls


@pytest.mark.parametrize("method", [gsa.GSA(), gsa.Population()], ids=["gsa", "population"])
def test_an_odd_count_of_chains_is_shared_among_the_cores(method, monkeypatch):
    monkeypatch.setattr(_hardware, "available_cores", lambda: 2)
    assert count_calls(method=method, n_chains=1001) >= 2


@pytest.mark.parametrize("method", [gsa.GSA(), gsa.Population(), gsa.Population(relax=True)])
def test_the_default_has_work_for_every_core(method, monkeypatch):
    monkeypatch.setattr(_hardware, "available_cores", lambda: 24)
    assert count_calls(method=method) >= 24


def test_an_option_that_xla_has_dropped_is_left_out():
    assert threads.compile_with(jax.jit(jnp.negative).lower(1.0), {"xla_cpu_long_gone": True})(1.0) == -1


def test_importing_starts_no_backend_and_changes_no_setting(python):
    script = "import jax; before = dict(jax.config.values); import gsa_jax; "
    script += "assert all(jax.config.values[name] == before[name] for name in before); "
    assert (
        python("-c", script + "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())")
        == "3\n"
    )
