"""Find the lowest-energy arrangement of a Lennard-Jones cluster, by annealing over polished energies."""

import argparse

import jax

import gsa_jax as gsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, default=38)
    parser.add_argument("--seconds", type=float, default=40)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problem = gsa.problems.lennard_jones(options.atoms)
    target = None if problem.minimum is None else problem.minimum + 1e-6
    method = gsa.Population(relax=True)
    result = gsa.minimize(problem.fun, problem.bounds, method=method, target=target, max_time=options.seconds)
    print(f"{result.message} Energy {result.fun:.6f}, lowest known {problem.minimum or 'not listed'}.")


if __name__ == "__main__":
    main()
