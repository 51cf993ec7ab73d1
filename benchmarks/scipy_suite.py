"""SciPy's own tests of `curve_fit`, from its installed wheel, with gsa_jax's function in its place."""

import sys
from unittest import mock

import pytest
import scipy.optimize
from scipy.optimize.tests import test_minpack

import gsa_jax as gsa

KNOWN_FAILURES = "test_pcov", "test_bounds", "test_gh4555b"  # docs/fitting.md says why.


class KnownFailures:
    """A pytest plugin that marks the tests in `KNOWN_FAILURES` as expected."""

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        for item in items:
            if item.name in KNOWN_FAILURES:
                item.add_marker(pytest.mark.xfail)


def main() -> int:
    arguments = [f"{test_minpack.__file__}::TestCurveFit", "-q", "-c", "/dev/null", "-p", "no:cacheprovider"]
    arguments += ["--disable-warnings", "--tb=line", *sys.argv[1:]]
    with (
        # Its models stand for a user's. Under SciPy's name they would not be copied before they are traced.
        mock.patch.object(test_minpack, "__name__", "test_minpack"),
        mock.patch.object(test_minpack, "curve_fit", gsa.curve_fit),
        mock.patch.object(scipy.optimize, "curve_fit", gsa.curve_fit),
    ):
        return pytest.main(arguments, plugins=[KnownFailures()])


if __name__ == "__main__":
    raise SystemExit(main())
