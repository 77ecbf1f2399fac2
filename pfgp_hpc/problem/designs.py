"""The inputs' distribution under each design, and one joint space that covers them all.

The surrogates are learnt in the joint space, over the model's own inputs. So every run serves every
design.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc.core import Array, Frame, Json, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.families import Law
from pfgp_hpc.problem.followers import Followers
from pfgp_hpc.problem.formula import Constants
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.problem.variables import Variables
from pfgp_hpc.text import located, quote
from pfgp_hpc.tuning import FARTHEST_SCORE, SAME_POINT

# An input's values over all designs, with this much scatter, span these scores in the joint space.
_SPANNED_SCORE = 1.75
# A run is all but a design's own if it is this near in those scores: 1.4% of a variable's range.
_NEAR = 0.05
# An input that is exact in each design must be resolved to this share of its range.
_FINEST = 0.01
_COVERED_DESIGNS, _DIGITS = 2**8, 12


class Designs:
    """A `DesignSpace`. The `inputs` follow the variables by their formulas."""

    def __init__(
        self,
        variables: Variables,
        inputs: Sequence[Input],
        build: Callable[[Constants], InputSpace],
        cost_tol: float,
    ) -> None:
        """`build` gives the space of one design."""
        self.variables, self._build, self.cost_tol = variables, build, cost_tol
        self.lower, self.upper = variables.lower, variables.upper
        self.catalogues, self.with_sizes = variables.catalogues, variables.with_sizes
        self.cost, self.slack, self.spread = variables.cost, variables.slack, variables.spread
        self.middle = self._built(variables.middle)
        self.dimension = self.middle.dimension
        for corner in (self.lower, self.upper):
            self.space_at(corner)

        # As random inputs after the model's, the variables have followers like any other.
        uniforms = [
            Input(name=name, marginal=Marginal(Law("uniform", {"loc": low, "scale": high - low})))
            for name, low, high in zip(variables.names, self.lower, self.upper, strict=True)
        ]
        self._followers = Followers([*inputs, *uniforms], self.middle.copulas)
        self._places = range(len(inputs), len(inputs) + len(uniforms))
        # The places of the inputs that the design changes.
        self.moved = [
            k
            for k in sorted(self._followers.places)
            if self._followers.ancestors(k) & {*self._places}
        ]
        unmoved = [each for each in self.middle.copulas if not {*each.places} & {*self.moved}]
        self._moves_copula = len(unmoved) < len(self.middle.copulas)
        self._latest: tuple[bytes, InputSpace] = variables.middle.tobytes(), self.middle
        self._covers = self._spanning()
        inputs = [
            replace(item, marginal=self._covers[k], formulas=None) if k in self._covers else item
            for k, item in enumerate(inputs)
        ]
        self.joint = InputSpace(inputs, unmoved)

    @property
    def statement(self) -> Json:
        own = self.variables
        return {
            "names": own.names,
            "bounds": [self.lower.tolist(), self.upper.tolist()],
            "catalogues": [each.tolist() for each in self.catalogues.values()],
            "cost": [own.cost_formula.text, float(self.cost(own.middle[None])[0])],
            "constraints": [each.text for each in own.constraints],
            "cost_tol": self.cost_tol,
        }

    def space_at(self, design: Array) -> InputSpace:
        space = self._built(design)
        for place in {*self.middle.random} ^ {*space.random}:
            raise InputError(
                f"the input {quote(space.names[place])} has a spread in only one of the designs "
                f"{self.variables.in_words(design)} and "
                f"{self.variables.in_words(self.variables.middle)}. Narrow the bounds, so that it "
                "has one in all."
            )
        return space

    def at(self, design: Array) -> tuple[InputSpace, "AtDesign"]:
        return (space := self.space_at(design)), AtDesign(self, design, space)

    def place(self, designs: Array, points: Array, like: Array | None = None) -> Array:
        """Points (n, d), each of its own design (n, k), as the runs' (n, J).

        Where the design changes the inputs' copula, it is that of the one `like` (k,).
        """
        if self._moves_copula and like is not None and like.tobytes() != self._latest[0]:
            self._latest = like.tobytes(), self.space_at(self.with_sizes(like[None])[0])
        return self.in_joint(designs, (self.middle if like is None else self._latest[1]), points)

    def in_joint(self, designs: Array, space: InputSpace, points: Array) -> Array:
        """As `place`, with the copula of that `space`."""
        scores = dict(zip(space.random, space.correlate(points).T, strict=True))
        values = self._values(designs, scores)
        scores |= {place: each.to_score(values[place]) for place, each in self._covers.items()}
        return self.joint.decorrelate(np.column_stack([scores[k] for k in self.joint.random]))

    def positions(self, points: Array) -> Array:
        """(n, m): of the runs' points (n, J), the inputs that designs change, over their ranges."""
        ends = np.array([-_SPANNED_SCORE, _SPANNED_SCORE])
        ranges = [np.ptp(each.to_value(ends)) for each in self._covers.values()]
        # A field that follows one variable counts as one input.
        weight = min(len(self.lower) / len(ranges), 1) ** 0.5
        return weight * self.joint.to_physical(points)[:, [*self._covers]] / ranges

    def least_changes(self) -> Array:
        """(m,): for each input that designs change, what the model must be able to tell apart."""
        designs, medians = self.variables.trials, np.zeros(len(self.variables.trials))
        values = self._values(designs, dict.fromkeys(self.middle.random, medians))
        found = []
        for place in self.moved:
            if own := self.middle.inputs[place].marginal:
                found.append(np.ptp(own.to_value(np.array([-1.0, 1.0]))) / 2)
            else:  # The sizes of a catalogue are further apart.
                sizes = np.unique(values[place])
                found.append(
                    max(np.diff(sizes).min(initial=np.ptp(sizes)), _FINEST * np.ptp(sizes))
                )
        return np.array(found)

    def examples(self, points: Array) -> Array:
        """Numbers that any other bounds or inputs would change, from standard normals (n, d)."""
        designs = self.variables.trials[: len(points)]
        own = (self.space_at(each).to_physical(points) for each in designs)
        covers = (each.identity[1] for each in self._covers.values())
        return np.concatenate([*own, *covers, designs], axis=None)

    def exact(self, inputs: Array) -> Array:
        """Proposed runs (n, D), without the error of rounding that would spoil a size like 16."""
        for place, cover in self._covers.items():
            size = np.abs(cover.quantiles([0.05, 0.95])).max()
            inputs[:, place] = inputs[:, place].round(_DIGITS - math.ceil(math.log10(size)))
        return inputs

    def _built(self, design: Array) -> InputSpace:
        with located(f"at {self.variables.in_words(design)}"):
            return self._build(self.variables.named(design))

    def _values(self, designs: Array, scores: dict[int, Array]) -> dict[int, Array]:
        return self._followers.values(scores, known=dict(zip(self._places, designs.T, strict=True)))

    def _spanning(self) -> dict[int, Marginal]:
        """For each input that the design changes, a distribution that spans its values in all."""
        trials = self.variables.trials
        designs = np.vstack([trials[:3], trials[-_COVERED_DESIGNS:]])

        def extremes(score: float) -> dict[int, tuple[float, float]]:
            signs = np.random.default_rng(0).choice([-1, 1], (self.dimension, len(designs)))
            scores = dict(zip(self.middle.random, score * np.hstack([signs, -signs]), strict=True))
            values = self._values(np.vstack([designs, designs]), scores)
            return {k: (values[k].min(), values[k].max()) for k in self.moved}

        covers, usual, farthest = {}, extremes(_SPANNED_SCORE), extremes(FARTHEST_SCORE)
        for place in self.moved:
            if not usual[place][0] < usual[place][1]:
                raise InputError(
                    f"the input {quote(self.middle.names[place])} is the same in every design. "
                    "Give it a number for its value."
                )
            is_positive = farthest[place][0] > 0
            covers[place] = spanning(*usual[place], _SPANNED_SCORE, is_positive=is_positive)
        return covers


@dataclass(frozen=True, eq=False)
class AtDesign(Frame):
    designs: Designs
    design: Array  # (k,)
    space: InputSpace

    @property
    def joint(self) -> InputSpace:
        return self.designs.joint

    def place(self, points: Array) -> Array:
        return self.designs.in_joint(np.tile(self.design, (len(points), 1)), self.space, points)

    def seen(self, points: Array) -> Array:
        own = self.space.to_normal(self.joint.to_physical(points))
        return own.clip(-FARTHEST_SCORE, FARTHEST_SCORE)

    def holds(self, points: Array, *, exactly: bool = False) -> Mask:
        inputs = self.joint.to_physical(points)
        own = self.space.to_normal(inputs)
        misses = self.joint.scores(self.space.to_physical(own)) - self.joint.scores(inputs)
        is_near = np.abs(misses).max(axis=1) < (SAME_POINT if exactly else _NEAR)
        return np.asarray(is_near & (np.abs(own).max(axis=1) < FARTHEST_SCORE + SAME_POINT))


def spanning(low: float, high: float, score: float, *, is_positive: bool) -> Marginal:
    """With these values at -`score` and `score`.

    A lognormal lets the surrogates choose between the values and their logarithms.
    """
    if is_positive:
        spread = (math.log(high) - math.log(low)) / 2 / score
        median = math.exp((math.log(low) + math.log(high)) / 2)
        return Marginal(Law("lognorm", {"s": spread, "loc": 0.0, "scale": median}))
    return Marginal(Law("norm", {"loc": (low + high) / 2, "scale": (high - low) / 2 / score}))
