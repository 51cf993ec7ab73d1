"""One run over every device of every host. Start it once on a machine, or once for each task under Slurm."""

import argparse
import os

import jax

import gsa_jax as gsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains-per-device", type=int, default=65_536)
    parser.add_argument("--checkpoint", help="a file that all hosts can see")
    options = parser.parse_args()
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        jax.distributed.initialize()  # Reads the coordinator and the ranks from Slurm.

    problem = gsa.problems.schwefel(20)
    devices = jax.devices()
    n_chains = options.chains_per_device * len(devices)
    result = gsa.minimize(
        problem.fun,
        problem.bounds,
        n_chains=n_chains,
        target=0.01,
        devices=devices,
        checkpoint=options.checkpoint,
    )
    if jax.process_index() == 0:
        print(f"{n_chains:,} chains on {len(devices)} devices\n{result}")


if __name__ == "__main__":
    main()
