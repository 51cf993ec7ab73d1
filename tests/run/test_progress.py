import io
import sys

import pytest

import gsa_jax as gsa

PROBLEM = gsa.problems.rosenbrock(10)


def run(**options):
    return gsa.minimize(PROBLEM.fun, PROBLEM.bounds, n_chains=64, progress=True, **options)


class Bare:
    def __init__(self):
        self.text = ""

    def write(self, text):
        self.text += text

    def flush(self):
        pass


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Broken(Terminal):
    def write(self, text):
        raise OSError(28, "No space left on device")


def test_a_log_gets_a_line_now_and_then(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Bare())
    run(n_steps=3000)
    assert 2 <= len(log.text.splitlines()) <= 4
    assert "\r" not in log.text
    assert "nan" not in log.text


def test_a_target_reached_early_leaves_a_finished_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run(n_steps=10**6, target=20.0)
    assert terminal.getvalue().split("\r")[-1].startswith("100%")


@pytest.mark.parametrize("stream", [Broken(), None], ids=["full", "absent"])
def test_the_run_goes_on_without_its_bar(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert run(n_steps=50).nit == 50
