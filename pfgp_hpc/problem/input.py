"""One of a model's inputs."""

from dataclasses import dataclass
from typing import Any

from pfgp_hpc.problem.conditional import Formulas
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.few_data import DataRange
from pfgp_hpc.problem.marginal import Marginal


@dataclass(frozen=True, kw_only=True)
class Input:
    """It is random if it has a marginal, and otherwise `value`, or what its formula gives."""

    name: str
    unit: str = ""
    distribution: str = "constant"  # as the job states it, for people
    marginal: Marginal | Discrete | None = None
    value: float = 0.0
    options: Discrete | None = None  # the other values that a constant may be given
    formulas: Formulas | None = None  # With these, a space works out `marginal` or `value`.
    data: DataRange | None = None
    group: str = ""  # the name that it shares with others alike
    points: tuple[tuple[float, ...], ...] = ()  # of the field that its group is, if it is one
    characteristic: float | None = None  # a fractile
    source: str = ""

    @property
    def classes(self) -> Discrete | None:
        """Its values, if they can be counted."""
        return self.marginal if isinstance(self.marginal, Discrete) else self.options

    @property
    def texts(self) -> tuple[str, ...]:
        """Its values, if they are text. Arrays then hold a value's place among them, from 0."""
        return self.classes.texts if self.classes else ()

    @property
    def characteristic_value(self) -> float | None:
        if not (self.marginal and self.characteristic):
            return None
        return float(self.marginal.quantiles([self.characteristic])[0])

    def given(self, value: float) -> float | str:
        """As the model gets it: text, a whole number or a float."""
        return self.classes.given(value) if self.classes else value

    def shown(self, value: float, digits: int = 6) -> str:
        given = self.given(value)
        return f"{given:.{digits}g}" if isinstance(given, float) else str(given)

    def number_of(self, given: Any) -> float:
        """The inverse of `given`. Raises ValueError or TypeError."""
        if self.classes and self.texts:
            return self.classes.number_of(str(given))
        return float(given)
