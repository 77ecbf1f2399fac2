"""Work out a problem's formula: arithmetic on its inputs and a list of NumPy functions, no more."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.solvers import SOLVERS
from models.tsunami.simulation import simulate

_NUMPY = """
    abs arange array cos exp linspace log max maximum min minimum multiply.outer outer pi prod r_
    round sin sqrt subtract.outer sum tanh tensordot tril where zeros
"""
_NAMES: dict[str, Any] = {
    "tsunami": lambda east, north, level=1: simulate(east, north, level=level),
    **{solver.__name__: solver for solver in SOLVERS},
    **{f"np.{name}": operator.attrgetter(name)(np) for name in _NUMPY.split()},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def model_of(formula: str, noises: int = 0) -> Callable[[np.ndarray], Any]:
    """A function of the inputs x, (d,) or (d, n), whose rows are also called x1 to xd.

    So many `noises` come last, and are called z1, z2, ...
    """
    tree = ast.parse(formula, mode="eval").body

    def model(x: np.ndarray) -> Any:
        rows = {f"x{n}": row for n, row in enumerate(x, start=1)}
        rows |= {f"z{n}": row for n, row in enumerate(x[len(x) - noises :], start=1)}
        return _value(tree, _NAMES | {"x": x} | rows)

    return model


def _operation(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]] | None:
    """The operator and its operands, if it is one that a formula may use."""
    match node:
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [operand]
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)], [left, right]
    return None


def _value(node: ast.expr | None, names: dict[str, Any]) -> Any:
    def values(*nodes: ast.expr | None) -> list[Any]:
        return [_value(each, names) for each in nodes]

    match node:
        case None:
            return None
        case ast.Constant(int() | float() as number):
            return number
        case ast.Name() | ast.Attribute() if (name := ast.unparse(node)) in names:
            return names[name]
        case ast.UnaryOp() | ast.BinOp() | ast.Compare() if operation := _operation(node):
            apply, operands = operation
            return apply(*values(*operands))
        case ast.Call(function, arguments, keywords):
            named = {each.arg: _value(each.value, names) for each in keywords}
            return _value(function, names)(*values(*arguments), **named)
        case ast.Subscript(array, index):
            return operator.getitem(*values(array, index))
        case ast.Slice(lower, upper, step):
            return slice(*values(lower, upper, step))
        case ast.Tuple(items) | ast.List(items):
            return tuple(values(*items))
    raise ValueError(f"A formula cannot hold {ast.unparse(node)!r}. See benchmarks/formulas.py.")
