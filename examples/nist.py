"""Reading a nonlinear regression file of NIST's Statistical Reference Datasets, model included."""

import ast
import dataclasses
import math
import operator
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sin": jnp.sin, "cos": jnp.cos, "arctan": jnp.arctan}


def _evaluate(node: ast.AST, names: dict[str, Any]) -> Any:
    """Arithmetic only, so that a file cannot run code."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return number
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluate(operand, names)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, names), _evaluate(right, names))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, names))
    raise ValueError(f"cannot read {ast.unparse(node)!r} in the model")


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    name: str
    residual: ast.AST
    columns: dict[str, np.ndarray]
    starts: np.ndarray  # (parameters, 2)
    certified: np.ndarray
    certified_rss: float

    @property
    def bounds(self) -> np.ndarray:
        """From 0 to ten times the largest size that the file gives each parameter, on its certified side."""
        far = (
            10 * np.sign(self.certified) * np.abs(np.column_stack([self.starts, self.certified])).max(axis=1)
        )
        return np.sort(np.column_stack([0 * far, far]), axis=1)

    @property
    def target(self) -> float:
        """The residual sum of squares that counts as the certified one."""
        return self.certified_rss * (1 + 1e-6) + 1e-18

    def rss(self, b: jax.Array) -> jax.Array:
        parameters = {f"b{index + 1}": b[index] for index in range(len(self.certified))}
        return jnp.sum(_evaluate(self.residual, {"pi": math.pi, **self.columns, **parameters}) ** 2)


def _find(pattern: str, text: str, what: str) -> re.Match[str]:
    found = re.search(pattern, text, re.MULTILINE | re.DOTALL)
    if found is None:
        raise ValueError(f"found no {what}")
    return found


def _parse(name: str, text: str) -> Regression:
    left, right = _find(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, "model").groups()
    formula = " ".join(f"({left}) - ({right})".translate(str.maketrans("[]", "()")).split())
    table = np.array(re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE), float).reshape(
        -1, 3
    )
    rss = float(_find(r"Residual Sum of Squares:\s*(\S+)", text, "certified sum of squares")[1])
    count = int(_find(r"Number of Observations:\s*(\d+)", text, "number of observations")[1])
    heading, body = _find(r"^\s*Data:[ \t]+(y(?:[ \t]+x\d*)+)\s*$(.*)", text, "data").groups()
    names, rows = heading.split(), [line.split() for line in body.splitlines() if line.strip()]
    if len(rows) != count or any(len(row) != len(names) for row in rows):
        raise ValueError(
            f"expected {count} rows of {len(names)} numbers, found {len(rows)} rows or a broken one"
        )
    columns = dict(zip(names, np.array(rows, float).T, strict=True))
    regression = Regression(
        name, ast.parse(formula, mode="eval").body, columns, table[:, :2], table[:, 2], rss
    )
    jax.eval_shape(regression.rss, regression.certified)  # Finds any name that the model lacks.
    return regression


def read(path: str | Path) -> Regression:
    """Raises ValueError, with the cause, if the file is not in NIST's layout."""
    raw = Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    try:
        return _parse(Path(path).stem, "\n".join(text.splitlines()))
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"{path} is not a NIST nonlinear regression file: {error}.") from None
