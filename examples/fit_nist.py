"""Fit a NIST nonlinear regression file from bounds alone, and compare with the certified values."""

import argparse

import jax
import nist

import gsa_jax as gsa


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="such as Thurber.dat, from NIST's Statistical Reference Datasets")
    path = parser.parse_args().file
    jax.config.update("jax_enable_x64", True)
    try:
        fit = nist.read(path)
    except (OSError, ValueError) as error:
        parser.exit(2, f"{error}\n")

    result = gsa.minimize(fit.rss, fit.bounds)

    print(f"{fit.name:8}{'found':>19}{'certified':>19}")
    for index, (found, certified) in enumerate(zip(result.x.tolist(), fit.certified, strict=True), 1):
        print(f"b{index:<7}{found:19.10e}{certified:19.10e}")
    print(f"{'RSS':8}{result.fun:19.10e}{fit.certified_rss:19.10e}")
    is_reached = result.fun <= fit.target
    print(f"The certified sum of squares was {'reached' if is_reached else 'missed'}.")
    return 0 if is_reached else 1


if __name__ == "__main__":
    raise SystemExit(main())
