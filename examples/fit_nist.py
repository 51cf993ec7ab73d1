"""Fit a NIST nonlinear regression file from bounds alone, and compare with the certified values."""

import argparse

import nist

import gsa_jax as gsa


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="such as Thurber.dat, from NIST's Statistical Reference Datasets")
    path = parser.parse_args().file
    try:
        fit = nist.read(path)
    except (OSError, ValueError) as error:
        parser.exit(2, f"{error}\n")

    popt, pcov, info, *_ = gsa.curve_fit(fit.model(), fit.x, fit.y, bounds=fit.bounds.T, full_output=True)

    print(f"{fit.name:8}{'found':>19}{'certified':>19}{'deviation':>13}{'certified':>13}")
    deviations = pcov.diagonal() ** 0.5
    rows = zip(popt, fit.certified, deviations, fit.deviations, strict=True)
    for index, row in enumerate(rows, start=1):
        print("b{:<7}{:19.10e}{:19.10e}{:13.4e}{:13.4e}".format(index, *row))
    rss = info["fvec"] @ info["fvec"]
    print(f"{'RSS':8}{rss:19.10e}{fit.certified_rss:19.10e}")
    is_reached = rss <= fit.target
    print(f"The certified sum of squares was {'reached' if is_reached else 'missed'}.")
    return 0 if is_reached else 1


if __name__ == "__main__":
    raise SystemExit(main())
