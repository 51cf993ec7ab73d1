"""Reading a nonlinear regression file of NIST's Statistical Reference Datasets, model included."""

import ast
import codecs
import dataclasses
import math
import operator
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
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
_FUNCTIONS = "exp", "log", "sin", "cos", "arctan"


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
            return getattr(names["xp"], name)(_evaluate(argument, names))
    raise ValueError(f"cannot read {ast.unparse(node)!r} in the model")


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    name: str
    formula: ast.AST
    x: np.ndarray  # With several predictors, a row for each.
    y: np.ndarray  # Its logarithm, where that is what the file models.
    starts: np.ndarray  # (parameters, 2)
    certified: np.ndarray
    deviations: np.ndarray
    certified_rss: float

    @property
    def bounds(self) -> np.ndarray:
        """From 0 to ten times the largest size that the file gives each parameter, on its certified side."""
        largest = np.abs(np.column_stack([self.starts, self.certified])).max(axis=1)
        far = 10 * np.sign(self.certified) * largest
        return np.sort(np.column_stack([0 * far, far]), axis=1)

    @property
    def target(self) -> float:
        """The residual sum of squares that counts as the certified one."""
        return self.certified_rss * (1 + 1e-6) + 1e-18

    def model(self, xp: ModuleType = jnp) -> Callable[..., Any]:
        """As `curve_fit` takes it, written in `jax.numpy` or in NumPy."""

        def predict(x: Any, *b: Any) -> Any:
            x = xp.asarray(x)
            names = {"x": x} if x.ndim == 1 else {f"x{index}": row for index, row in enumerate(x, 1)}
            names |= {f"b{index}": value for index, value in enumerate(b, 1)}
            return _evaluate(self.formula, {"xp": xp, "pi": math.pi, **names})

        return predict

    def rss(self, b: jax.Array) -> jax.Array:
        return jnp.sum((self.model()(self.x, *b) - self.y) ** 2)


def _find(pattern: str, text: str, what: str) -> re.Match[str]:
    found = re.search(pattern, text, re.MULTILINE | re.DOTALL)
    if found is None:
        raise ValueError(f"found no {what}")
    return found


def _parse_data(text: str) -> np.ndarray:
    """A row for the response, and then one for each predictor."""
    count = int(_find(r"Number of Observations:\s*(\d+)", text, "number of observations")[1])
    heading, body = _find(r"^\s*Data:[ \t]+(y(?:[ \t]+x\d*)+)\s*$(.*)", text, "data").groups()
    names = heading.split()
    rows = [line.split() for line in body.splitlines() if line.strip()]
    if len(rows) != count or any(len(row) != len(names) for row in rows):
        raise ValueError(
            f"expected {count} rows of {len(names)} numbers, found {len(rows)} rows or a broken one"
        )
    return np.array(rows, float).T


def _parse(name: str, text: str) -> Regression:
    left, right = _find(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, "model").groups()
    formula = " ".join(right.translate(str.maketrans("[]", "()")).split())
    parameters = re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
    table = np.array(parameters, float).reshape(-1, 4)
    rss = float(_find(r"Residual Sum of Squares:\s*(\S+)", text, "certified sum of squares")[1])
    y, *predictors = _parse_data(text)
    regression = Regression(
        name=name,
        x=np.squeeze(predictors),
        y=y if left == "y" else np.log(y),
        formula=ast.parse(formula, mode="eval").body,
        starts=table[:, :2],
        certified=table[:, 2],
        deviations=table[:, 3],
        certified_rss=rss,
    )
    jax.eval_shape(regression.rss, regression.certified)  # Finds any name that the model lacks.
    return regression


def read(path: str | Path) -> Regression:
    """Raises ValueError, with the cause, if the file is not in NIST's layout."""
    raw = Path(path).read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    try:
        return _parse(Path(path).stem, "\n".join(text.splitlines()))
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"{path} is not a NIST nonlinear regression file: {error}.") from None
