"""Formulas in a job: arithmetic on named numbers. Python's parser reads them, and nothing runs."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from scipy import special

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, suggest

MAX_LENGTH, MAX_DEPTH = 2000, 100

_OF_ONE = "abs sqrt exp expm1 log log10 log1p sin cos tan sinh cosh tanh floor ceil radians degrees"
# Each with its fewest and most arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _OF_ONE.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1, 1) for name in ("sin", "cos", "tan")},
    "erf": (special.erf, 1, 1),
    "gamma": (special.gamma, 1, 1),
    "min": (lambda *values: reduce(np.minimum, values), 2, math.inf),
    "max": (lambda *values: reduce(np.maximum, values), 2, math.inf),
    "where": (np.where, 3, 3),
}
_SYNONYMS = {"ln": "log", "minimum": "min", "maximum": "max"}
_SYNONYMS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_NAME = re.compile(r"`[^`]+`|(?<![\w.])(?:np\.|math\.)?[^\W\d]\w*")
_STRAY = re.compile(r"[^-+*/(),.<>=!0-9_eE ]")
_ALLOWED = "A formula has numbers, names, + - * / **, comparisons, brackets and functions."
_ONE_COMPARISON = "comparisons cannot be joined so. Each is 1 or 0: write (a > 4) * (a < 6)."
UNKNOWN_NAME_HINT = " Put a name with spaces or signs in `backticks`."
_SHOWN = 70

Values = Mapping[str, Any]
Constants = Mapping[str, float]
NO_CONSTANTS: Constants = {}
_Node = Callable[[Values], Any]


class Formula:
    """It is called with a number, or an array (n,), for each of its `names`.

    Those are among the `known`. Any of the `constants` stands for its number.
    """

    def __init__(
        self, text: str, known: Collection[str], constants: Constants = NO_CONSTANTS
    ) -> None:
        self.text = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
        self._known, self._constants = known, constants
        self.names: list[str] = []
        self.jumps: set[str] = set()  # those of the names that it compares or rounds
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters.")
        # The parser sees no name, so that an input may be called "yield" or "`wave height`".
        masked = _NAME.sub(lambda name: "_" * len(name[0]), self.text)
        if stray := _STRAY.search(masked):
            hint = "Write a power as **." if stray[0] == "^" else _ALLOWED
            self._refuse(stray.start(), f"{quote(stray[0])} has no meaning. {hint}")
        try:
            tree = ast.parse(masked, mode="eval").body
        except SyntaxError as error:
            place = (error.offset or len(masked) + 1) - 1
            if {"and", "or"} & set(self.text.split()):
                self._refuse(place, _ONE_COMPARISON)
            self._refuse(place, "this cannot be read. Is a bracket or an operator missing?")
        except (RecursionError, MemoryError):
            self._refuse(0, f"it is nested deeper than the limit of {MAX_DEPTH}.")
        self._root = self._read(tree, 0)

    def __call__(self, values: Values) -> Any:
        """NaN or infinite where it has no value."""
        with np.errstate(all="ignore"):
            return self._root(values)

    def __reduce__(self) -> tuple[Any, ...]:
        """For a process pool, which cannot be sent closures."""
        return Formula, (self.text, self.names, self._constants)

    def _read(self, node: ast.expr, depth: int) -> _Node:
        if depth > MAX_DEPTH:
            self._refuse(node.col_offset, f"it is nested deeper than the limit of {MAX_DEPTH}.")
        match node:
            case ast.Constant(int() | float()):
                number = np.float64(float(self._source(node)))
                return lambda values: number
            case ast.Name():
                return self._variable(node)
            case ast.Call(ast.Name() as name, operands, []):
                apply = self._function(name, len(operands))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                apply, operands = _OPERATORS[type(op)], [operand]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                apply, operands = _OPERATORS[type(op)], [left, right]
            case ast.Compare():
                self._refuse(node.col_offset, _ONE_COMPARISON)
            case _:
                self._refuse(node.col_offset, f"this is not allowed. {_ALLOWED}")
        parts = [self._read(each, depth + 1) for each in operands]
        if apply in (np.where, np.floor, np.ceil) or isinstance(node, ast.Compare):
            tested = ast.walk(operands[0] if apply is np.where else node)
            used = (self._source(each).strip("`") for each in tested if isinstance(each, ast.Name))
            self.jumps |= {*used} & {*self.names}
        return lambda values: np.asarray(apply(*(part(values) for part in parts)), dtype=float)

    def _variable(self, node: ast.Name) -> _Node:
        name = self._source(node).strip("`")
        if name in self._constants:
            return lambda values: np.float64(self._constants[name])
        if name in self._known:
            self.names = [*dict.fromkeys([*self.names, name])]
            return lambda values: values[name]
        if name.rpartition(".")[2] == "pi":
            return lambda values: np.pi
        hint = suggest(name, self._known) or UNKNOWN_NAME_HINT
        self._refuse(node.col_offset, f"{quote(name)} is the name of no single input.{hint}")

    def _function(self, node: ast.Name, count: int) -> Callable[..., Any]:
        name = self._source(node).rpartition(".")[2].lower()
        if (name := _SYNONYMS.get(name, name)) not in _FUNCTIONS:
            choices = ", ".join(_FUNCTIONS)
            self._refuse(node.col_offset, f"{quote(name)} is no function. There are {choices}.")
        function, fewest, most = _FUNCTIONS[name]
        if not fewest <= count <= most:
            wanted = f"{fewest}" if fewest == most else f"at least {fewest}"
            self._refuse(node.col_offset, f"{name} takes {wanted}, and not {count}, arguments.")
        return function

    def _source(self, node: ast.expr) -> str:
        return self.text[node.col_offset : node.end_col_offset]

    def _refuse(self, place: int, problem: str) -> NoReturn:
        start = max(place - _SHOWN // 2, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[start : start + _SHOWN])
        raise InputError(
            f"at character {place + 1} of the formula, {problem}\n"
            f"    {shown}\n    {' ' * (place - start)}^"
        )
