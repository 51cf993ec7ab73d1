"""Parsing the command line, and turning mistakes into one line."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from gsa_jax._cli import minimize
from gsa_jax._cli.bench import command as bench
from gsa_jax._cli.output import INTERRUPTED, MISTAKE
from gsa_jax._version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"{self.prog}: error: {message}\n")


def _shield_negative_numbers(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 or -5,5 for an option, unless a space comes first."""
    return [f" {text}" if re.match(r"-(\.?\d|inf)", text) else text for text in arguments]


def _build_parser() -> _Parser:
    parser = _Parser(prog="gsa-jax", description="Generalized simulated annealing on thousands of chains.")
    parser.add_argument("--version", action="version", version=f"gsa-jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{minimize,bench}")
    minimize.register(commands)
    bench.register(commands)
    return parser


def _one_line(error: Exception, *, can_show_traceback: bool) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return text
    advice = " (--traceback shows where)" if can_show_traceback else ""
    return f"{type(error).__name__}: {text}{advice}"


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        arguments = sys.argv[1:]
    options = _build_parser().parse_args(_shield_negative_numbers(arguments))
    try:
        return options.run(options)
    except KeyboardInterrupt:
        print("gsa-jax: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if getattr(options, "traceback", False):
            raise
        text = _one_line(error, can_show_traceback="traceback" in options)
        print(f"gsa-jax: error: {text}", file=sys.stderr)
        return MISTAKE
