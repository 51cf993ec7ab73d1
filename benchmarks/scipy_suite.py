"""SciPy's own tests of `curve_fit`, from its installed wheel, with gsa_jax's function in its place."""

import sys
from unittest import mock

import pytest
import scipy.optimize
from scipy.optimize.tests import test_minpack

import gsa_jax as gsa


def main() -> int:
    arguments = [f"{test_minpack.__file__}::TestCurveFit", "-q", "-c", "/dev/null", "-p", "no:cacheprovider"]
    with (
        mock.patch.object(test_minpack, "curve_fit", gsa.curve_fit),
        mock.patch.object(scipy.optimize, "curve_fit", gsa.curve_fit),
    ):
        return pytest.main([*arguments, "--disable-warnings", "--tb=line", *sys.argv[1:]])


if __name__ == "__main__":
    raise SystemExit(main())
