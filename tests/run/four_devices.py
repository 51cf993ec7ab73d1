"""Run by test_devices.py in a process of its own, since devices are fixed when JAX starts."""

import sys
from pathlib import Path

import jax
import numpy as np

import gsa_jax as gsa

jax.config.update("jax_num_cpu_devices", 4)
problem, devices, path = gsa.problems.quartic(), jax.devices(), Path(sys.argv[1])


def run(method, devices, **options):
    options |= {"method": method, "n_chains": 4099, "n_steps": 30}
    return gsa.minimize(problem.fun, problem.bounds, devices=devices, **options)


with jax.set_mesh(jax.make_mesh((2,), ("a",), devices=devices[:2])):
    first = gsa.minimize(
        lambda x: jax.numpy.sum(jax.numpy.sort(x) ** 2), [(1, 2)] * 2, n_chains=16, n_steps=4
    )
    line = gsa.curve_fit(
        lambda t, slope: slope * np.sin(t), np.arange(4), 2 * np.sin(np.arange(4)), bounds=(0, 5)
    )
assert np.allclose([first.fun, *line[0]], 2)

for method in gsa.GSA(), gsa.Population(), gsa.Restarts():
    alone = run(method, devices[0])
    run(method, None, checkpoint=path, callback=lambda snapshot: snapshot.step >= 10)
    mesh = jax.make_mesh((2,), ("chains",), devices=devices[2:])
    with jax.set_mesh(mesh):
        moved = run(method, mesh, checkpoint=path)
    path.unlink()
    for result in run(method, None), moved:
        np.testing.assert_array_equal(result.chains.x, alone.chains.x)
        assert (result.fun, result.nfev, len(result.chains.fun)) == (alone.fun, alone.nfev, 4099)
    assert alone.njev > 0
    print("same")

alone, spread = (
    gsa.sample(problem.fun, problem.bounds, n_chains=512, devices=own) for own in (devices[0], None)
)
assert abs(alone.log_z - spread.log_z) < 6 * alone.log_z_error
print("same")

with jax.set_mesh(mesh):
    options = {"method": gsa.GSA(), "n_chains": 1001, "n_steps": 30, "polish": False}
    inside = jax.jit(lambda: gsa.minimize(problem.fun, problem.bounds, devices=mesh, **options).chains.fun)()
outside = gsa.minimize(problem.fun, problem.bounds, devices=devices[0], **options).chains.fun
# Another program rounds differently, which tips a rare decision.
assert np.isclose(inside, outside, rtol=1e-2, atol=1e-2).mean() > 0.9
print("same")
