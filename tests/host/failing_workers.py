"""Run by test_function.py as a script, since worker processes import the main module."""

import os
import signal
import time

import numpy as np

import gsa_jax as gsa


class Failure(Exception):
    def __init__(self, rig, cause):
        super().__init__(f"rig {rig}: {cause}")


def breaks(x):
    raise Failure(7, "overheated")


def ends_the_caller(x, caller):
    os.kill(caller, signal.SIGTERM)
    time.sleep(1000)


def run(function, *args):
    options = {"method": gsa.GSA(), "n_steps": 1, "polish": False}
    return gsa.minimize(gsa.host_function(function, workers=np.int64(2)), [(0, 1)], args=args, **options)


if __name__ == "__main__":

    def guarded(x):
        return 0.0

    try:
        run(breaks)
    except Failure as error:
        print(f"Failure: {error}" + ", in breaks" * ("in breaks" in str(error.__cause__)))
    print("guarded", run(guarded).fun, flush=True)
    run(ends_the_caller, os.getpid())
