"""The call that wrote each checkpoint in this folder, with a history, until a callback stopped it."""

from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import gsa_jax as gsa
from gsa_jax._run.driver import Driver
from gsa_jax._run.storage import VERSIONS

TABLE = (np.arange(81).reshape(9, 9) ** 2 * 37) % 49 + 1
TIMES = np.linspace(0, 3, 9, dtype=np.float32)
BOX = [(-3, 3)] * 2


def shifted(x, centre):
    return jnp.sum((x - centre) ** 2 - jnp.cos(5 * (x - centre)))


def jittered(x, key):
    return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)


def assignment(order):
    return jnp.asarray(TABLE)[np.arange(9), order].sum()


def swap(key, order):
    pair = jax.random.randint(key, (2,), 0, 9)
    return order.at[pair].set(order[pair[::-1]])


def misfits(xp, p):
    return p[0] * xp.sin(p[1] * TIMES) - TABLE[0] / 50


centred = partial(gsa.minimize, shifted, BOX, args=(np.float32([0.5, -1.0]),))
above_line = gsa.Constraint(jnp.sum, lower=0)
sparse = gsa.QUBO(scipy.sparse.kron(scipy.sparse.eye_array(10), TABLE - 25))
CALLS = {
    "gsa": partial(centred, method=gsa.GSA(), n_chains=24, n_steps=30, constraints=above_line),
    "relax": partial(centred, method=gsa.Population(relax=True), n_steps=30),
    "default": partial(centred, x0=[1.0, 1.0]),
    "host": partial(gsa.minimize, gsa.host_function(lambda x: np.sum((x - 1) ** 2)), BOX, max_evals=3000),
    "constrained": partial(centred, n_chains=16, n_steps=30, constraints=above_line),
    "unpolished": partial(centred, n_chains=16, n_steps=30, polish=False),
    "fit": partial(gsa.least_squares, partial(misfits, jnp), BOX, n_steps=30),
    "host-fit": partial(gsa.least_squares, gsa.host_function(partial(misfits, np)), BOX, n_steps=30),
    "restarts": partial(centred, method=gsa.Restarts(), n_chains=24),
    "noisy": partial(gsa.minimize, jittered, BOX, noisy=True, n_chains=8, n_steps=30),
    "spins": partial(gsa.minimize, gsa.Ising(TABLE - 25), n_chains=8, n_steps=30),
    "spins-gsa": partial(gsa.minimize, gsa.Ising(TABLE - 25), method=gsa.GSA(), n_chains=8, n_steps=30),
    "sparse-spins": partial(gsa.minimize, sparse, n_chains=8, n_steps=30),
    "tour": partial(gsa.minimize, gsa.Tour(TABLE), n_chains=8, n_steps=30),
    "permutation": partial(gsa.minimize, assignment, gsa.Permutation(9), n_chains=8, n_steps=30),
    "move": partial(gsa.minimize, assignment, x0=np.arange(9), move=swap, n_chains=8, n_steps=30),
}
SAMPLINGS = {
    "box": partial(gsa.sample, shifted, BOX, args=(np.float32([0.5, -1.0]),), temperature=0.2, n_chains=512),
    "spins": partial(gsa.sample, gsa.Ising(TABLE - 25), temperature=10, n_chains=512),
}


def interrupted(call, **options):
    """As by Ctrl-C after six steps. `sample` takes no callback."""
    next_stage = Driver.next_stage

    def unless_late(driver):
        if driver.run.step >= 6:
            raise KeyboardInterrupt
        return next_stage(driver)

    with mock.patch.object(Driver, "next_stage", unless_late):
        return call(**options)


if __name__ == "__main__":
    result = Path(__file__).with_name(f"result-{VERSIONS['result']}.npz")
    if not result.exists():
        data = jnp.array([1.1, 2.9, 5.1, 6.9])
        options = {"intervals": 0.95, "method": gsa.Restarts(), "n_chains": 5}
        gsa.least_squares(lambda p: p[0] + p[1] * jnp.arange(4) - data, BOX, **options).save(result)
    for name, call in CALLS.items():
        path = Path(__file__).with_name(f"checkpoint-{VERSIONS['checkpoint']}-{name}.npz")
        if not path.exists():  # A released file is never written again.
            call(history=True, checkpoint=path, callback=lambda snapshot: snapshot.step >= 6)
    for name, call in SAMPLINGS.items():
        path = Path(__file__).with_name(f"sampling-{VERSIONS['checkpoint']}-{name}.npz")
        if not path.exists():
            interrupted(call, checkpoint=path)
    path = Path(__file__).with_name(f"samples-{VERSIONS['samples']}.npz")
    if not path.exists():
        SAMPLINGS["box"]().save(path)
