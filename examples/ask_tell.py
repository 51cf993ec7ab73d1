"""Calibrate a SciPy simulation, with each batch of points farmed out to a process pool."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from scipy.integrate import odeint

import gsa_jax as gsa

TIMES = np.linspace(0, 10, 50)


def swing(damping: float, stiffness: float) -> np.ndarray:
    def motion(state: np.ndarray, time: float) -> list[float]:
        angle, speed = state
        return [speed, -damping * speed - stiffness * np.sin(angle)]

    return odeint(motion, [2.5, 0], TIMES, rtol=1e-10, atol=1e-10)[:, 0]


OBSERVED = swing(0.3, 4.0)


def misfit(point: np.ndarray) -> float:
    return np.sum((swing(*point) - OBSERVED) ** 2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    search = gsa.AskTell([(0, 2), (0.5, 20)], max_evals=600)
    # Forking is unsafe beside JAX's threads.
    with ProcessPoolExecutor(max_workers=2, mp_context=multiprocessing.get_context("spawn")) as pool:
        while not search.done:
            search.tell(pool.map(misfit, search.ask()))
    result = search.result()
    damping, stiffness = result.x
    print(f"After {result.nfev} simulations: damping {damping:.3f}, stiffness {stiffness:.3f}")


if __name__ == "__main__":
    main()
