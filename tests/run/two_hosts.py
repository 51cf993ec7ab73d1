"""Run by test_devices.py in new network and host name namespaces, where it starts two JAX processes."""

import fcntl
import os
import socket
import struct
import subprocess
import sys


def launch(path):
    socket.sethostname("localhost")
    set_flags, up = 0x8914, 0x1
    with socket.socket() as control:
        fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [subprocess.Popen([sys.executable, __file__, path, rank], env=environment) for rank in "01"]
    try:
        return max(abs(host.wait(timeout=240)) for host in hosts)
    finally:
        for host in hosts:
            host.kill()


def work(path, rank):
    import jax
    import numpy as np

    import gsa_jax as gsa

    jax.distributed.initialize("localhost:12355", 2, rank)
    problem = gsa.problems.quartic()

    def run(**options):
        return gsa.minimize(problem.fun, problem.bounds, n_chains=1539, **{"n_steps": 30} | options)

    shared = {"devices": jax.devices(), "checkpoint": path}
    assert run(callback=lambda snapshot: rank == 1 and snapshot.step == 6, **shared).nit == 6
    np.testing.assert_array_equal(run(**shared).chains.x, run().chains.x)
    timed = run(devices=jax.devices(), n_steps=None, max_time=0.3)
    assert timed.status == gsa.Status.MAX_TIME
    np.testing.assert_allclose(timed.fun, problem.fun(np.asarray(timed.x)), atol=1e-4)
    restarts = {"method": gsa.Restarts(), "n_steps": None}
    descended = run(devices=jax.devices(), **restarts)
    np.testing.assert_allclose(descended.chains.x, run(**restarts).chains.x, atol=1e-2)
    noisy = gsa.minimize(
        lambda x, key: problem.fun(x) + jax.random.normal(key),
        problem.bounds,
        noisy=True,
        devices=jax.devices(),
    )
    assert abs(noisy.fun - problem.fun(np.asarray(noisy.x))) < 5 * noisy.fun_stderr
    samples = gsa.sample(lambda x: (x**2).sum(), [(-5, 5)] * 2, n_chains=1024, devices=jax.devices())
    assert abs(samples.log_z - np.log(np.pi / 100)) < 5 * samples.log_z_error
    print("agreed", flush=True)


sys.exit(launch(sys.argv[1]) if len(sys.argv) == 2 else work(sys.argv[1], int(sys.argv[2])))
