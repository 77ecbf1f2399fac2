"""Design variables, with their cost and their side constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.formula import Formula
from pfgp_hpc.text import quote

# So many designs try the formulas, and seek one that keeps the side constraints.
_TRIALS = 2**12
# A design that breaks a side constraint moves towards one that does not, by this share a step.
_STEP, _STEPS = 0.2, 80
# Of a variable's range. A round step would give a round size, which fits any field of a template.
_NEAR = np.pi / 100
# Of a side constraint's range. Less than the first is rounding, and the second is well inside it.
ROUNDING, _CLEAR = 1e-12, 0.02


@dataclass(frozen=True)
class Variable:
    name: str
    lower: float
    upper: float
    sizes: tuple[float, ...] = ()  # rising, if it is from a catalogue


@dataclass(frozen=True)
class Constraint:
    text: str
    greater: Formula
    lesser: Formula


class Variables:
    """Designs are arrays (n, k), with a column for each variable in its own unit."""

    def __init__(
        self, variables: Sequence[Variable], cost: Formula, constraints: Sequence[Constraint]
    ) -> None:
        self.names = tuple(each.name for each in variables)
        self.lower, self.upper = np.array([(each.lower, each.upper) for each in variables]).T
        self.catalogues = {j: np.array(v.sizes) for j, v in enumerate(variables) if v.sizes}
        self.cost_formula, self.constraints = cost, tuple(constraints)
        uniforms = qmc.Sobol(len(variables), rng=0).random(_TRIALS)
        # Optima lie on bounds, and that is where formulas tend to fail.
        half = _TRIALS // 2
        uniforms[half:] = (2 * uniforms[half:] - 0.5).clip(0, 1)
        uniforms[:3] = [[0.5], [0.0], [1.0]]
        trials = self._within_bounds(uniforms)
        self._ranges = np.ones(len(constraints))
        self._ranges = np.ptp(self.slack(trials), axis=0)
        self._ranges[self._ranges == 0] = 1
        self.middle = self._middle(trials)  # (k,): a design that keeps the side constraints
        self.trials = trials  # (n, k): all over the bounds, and on them
        self.cost(self.spread(uniforms))

    def named(self, design: Array | Sequence[float]) -> dict[str, float]:
        return dict(zip(self.names, map(float, design), strict=True))

    def cost(self, designs: Array) -> Array:
        """(n,). It need be a number only where the side constraints are kept."""
        costs = self._worked_out(self.cost_formula, designs)
        if not np.isfinite(costs).all():
            own = designs[~np.isfinite(costs)]
            self._refuse("the cost", own[self.keep(own)])
        return costs

    def slack(self, designs: Array) -> Array:
        """(n, s): 0 or more where each side constraint is kept, in units of its range."""
        found = np.empty((len(designs), len(self.constraints)))
        for own, each in zip(found.T, self.constraints, strict=True):
            own[:] = self._worked_out(each.greater, designs) - self._worked_out(
                each.lesser, designs
            )
            self._refuse(f"the constraint {quote(each.text)}", designs[~np.isfinite(own)])
        return found / self._ranges

    def keep(self, designs: Array) -> Mask:
        """(n,): which keep every side constraint."""
        return np.asarray((self.slack(designs) >= -ROUNDING).all(axis=1))

    def spread(self, uniforms: Array) -> Array:
        """Designs (n, k) that keep the side constraints, from points (n, k) of the unit cube."""
        designs = self._within_bounds(uniforms)
        wanted = designs.copy()
        for _ in range(_STEPS):
            if (is_kept := self.keep(designs)).all():
                return designs
            wanted[~is_kept] += _STEP * (self.middle - wanted[~is_kept])
            designs = self.with_sizes(wanted)
        return np.where(self.keep(designs)[:, None], designs, self.middle)

    def neighbours(self) -> Array:
        """(m, k): the middle design with one variable moved a little, where that is allowed."""
        found = []
        for j, size in enumerate(self.middle):
            sizes = self.catalogues.get(
                j, size + np.array([-1, 1]) * _NEAR * np.ptp(self.trials[:, j])
            )
            steps = [*sizes[sizes > size][:1], *sizes[sizes < size][-1:]]
            moved = np.where(np.arange(len(self.middle)) == j, np.c_[steps], self.middle)
            moved = moved.clip(self.lower, self.upper)
            found += [*moved[self.keep(moved)][:1]]
        return np.reshape(found, (-1, len(self.middle)))

    def in_words(self, design: Array | Sequence[float]) -> str:
        return ", ".join(f"{name} = {value:.12g}" for name, value in self.named(design).items())

    def _within_bounds(self, uniforms: Array) -> Array:
        designs = (self.lower + uniforms * (self.upper - self.lower)).clip(self.lower, self.upper)
        for j, sizes in self.catalogues.items():
            designs[:, j] = sizes[
                (uniforms[:, j] * len(sizes)).astype(int).clip(max=len(sizes) - 1)
            ]
        return designs

    def with_sizes(self, designs: Array) -> Array:
        """Designs (n, k), with the nearest size of each catalogue."""
        designs = designs.copy()
        for j, sizes in self.catalogues.items():
            designs[:, j] = sizes[np.searchsorted(sizes[:-1] / 2 + sizes[1:] / 2, designs[:, j])]
        return designs

    def _middle(self, trials: Array) -> Array:
        """Well inside the side constraints: that of the bounds, if it is."""
        slacks, width = self.slack(trials).min(axis=1, initial=1), self.upper - self.lower
        if slacks[0] > _CLEAR:
            return np.asarray(trials[0])
        if slacks.max() <= _CLEAR:  # They leave only a sliver.
            found = minimize(
                lambda x: -x[-1],
                np.append((trials[slacks.argmax()] - self.lower) / width, -1.0),
                method="SLSQP",
                bounds=[(0, 1)] * len(width) + [(None, 1)],
                constraints={
                    "type": "ineq",
                    "fun": lambda x: self.slack(self.lower + width * x[None, :-1])[0] - x[-1],
                },
            )
            best = self.with_sizes(self.lower + width * found.x[None, :-1])
            trials, slacks = np.vstack([trials, best]), np.append(slacks, self.slack(best).min())
        if slacks.max() < -ROUNDING:
            raise InputError(
                "no design within the bounds keeps all the constraints. Is a comparison the wrong "
                "way round? For two sizes that are equal, give both inputs one variable."
            )
        kept = trials[slacks >= min(_CLEAR, slacks.max())]
        return np.asarray(kept[np.abs((kept - kept.mean(axis=0)) / width).max(axis=1).argmin()])

    def _worked_out(self, formula: Formula, designs: Array) -> Array:
        columns: Mapping[str, Array] = dict(zip(self.names, designs.T, strict=True))
        return np.broadcast_to(formula(columns), len(designs)).astype(float)

    def _refuse(self, what: str, designs: Array) -> None:
        for design in designs[:1]:
            raise InputError(
                f"{what} is not a number at {self.in_words(design)}. Mend its formula, or narrow "
                "the bounds."
            )
