"""The warnings that come with an answer. Each kind is a type, and is worded here alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from pfgp_hpc.text import abridged, counted, quote

_SECOND_OPINION = " `pfgp audit` gives a second opinion."
NO_STOP = " While that is so, the campaign does not take the answer as final."
NO_STOCHASTIC_LIFE = (
    "The model is stochastic, and a life cannot tell which of its randomness lasts and which is "
    "renewed. Make that randomness an input, or ask for a [curve] over the time in place of [life]."
)
NO_STOCHASTIC_DESIGN = (
    "The model is stochastic, and a design is found only with a deterministic one. Make its "
    "randomness an input, or ask for a [curve] over the size in place of [design]."
)
NO_STOCHASTIC_UPDATE = (
    "The model is stochastic, and observations cannot tell which of its randomness they share with "
    "a failure. Make that randomness an input."
)


class Caution(ABC):
    calls_for_audit: ClassVar[bool] = False

    @abstractmethod
    def text(self) -> str:
        """The fact, what follows from it, and what to do."""

    def text_of_a_part(self) -> str:
        """An audit is of the job's own event alone, so this never suggests one."""
        return self.text()

    def __str__(self) -> str:
        return self.text() + _SECOND_OPINION if self.calls_for_audit else self.text()


class FailedCheck(Caution):
    """The runs contradict the interval, so the campaign goes on. None stands beside a stop."""

    @abstractmethod
    def finding(self) -> str: ...

    def text(self) -> str:
        return self.finding() + NO_STOP


@dataclass(frozen=True)
class Within(Caution):
    """Another caution, at the first of these places. The others have one of the same kind."""

    where: str  # such as "In period"
    caution: Caution
    labels: tuple[str, ...]

    def text(self) -> str:
        first, *others = self.labels
        likewise = f" (and likewise at {', '.join(others)})" if others else ""
        return f"{self.where} {first}{likewise}: {self.caution.text_of_a_part()}"


@dataclass(frozen=True, kw_only=True)
class NoFailureSeen(Caution):
    upper: float
    is_counted: bool  # whether the runs are independent draws
    has_target: bool
    has_absolute_tolerance: bool

    def text(self) -> str:
        return self._text(audit=" `pfgp audit` gives one.")

    def text_of_a_part(self) -> str:
        return self._text(audit="")

    def _text(self, audit: str) -> str:
        text = (
            "No failure seen: the result is only an upper bound. "
            f"The probability is below {self.upper:.3g}."
        )
        if not self.is_counted:
            text += (
                " That rests on the surrogate and on runs that it chose, so it is no confidence "
                f"bound.{audit}"
            )
        if self.has_target:
            return text + " Check the threshold and its units."
        if self.has_absolute_tolerance:
            return text
        return text + (
            " A relative tolerance cannot be met without a failure. If none comes, check the "
            "threshold and its units, or set stop.target to a probability that is small enough "
            "for you."
        )


@dataclass(frozen=True, kw_only=True)
class Crashes(Caution):
    if_safe: float
    if_failing: float

    def text(self) -> str:
        return (
            "The model crashes for some inputs, and the interval allows for both meanings of that: "
            f"the probability is about {self.if_safe:.3g} if those inputs are safe and "
            f"{self.if_failing:.3g} if they are failures. Set model.on_error to choose one."
        )


@dataclass(frozen=True)
class NoRandomnessSeen(Caution):
    repeats: int

    def text(self) -> str:
        return (
            f"The model is said to be stochastic, but {counted(self.repeats, 'repeated run')} gave "
            "the same output. The interval allows for a jump that is too rare to have shown. If "
            "the model fixes its seed, name that in model.seed. If it is not random, set "
            "model.stochastic = false."
        )


@dataclass(frozen=True)
class FewData(Caution):
    share: float  # of the risk
    sizes: tuple[tuple[str, int], ...]  # of the data, by the input's name

    def text(self) -> str:
        names = [f"{size:,} of {quote(name)}" for name, size in self.sizes]
        most = "Over 99%" if self.share > 0.99 else f"About {self.share:.0%}"
        return (
            f"{most} of the risk is owed to the few data: there are only {abridged(names, 4)}. It "
            "would go if many more bore their fit out, so more tests may be the cheapest remedy."
        )


@dataclass(frozen=True)
class UnmeasuredTail(Caution):
    name: str
    share: float | None  # of the failures, if there are any
    least: float
    greatest: float

    def text(self) -> str:
        which = "Any failure may lie"
        if self.share is not None:
            which = f"In {self.share:.0%} of the failures it lies"
        return (
            f"The answer rests on a tail of {quote(self.name)} that was not measured. {which} "
            f"outside its data, which run from {self.least:.5g} to {self.greatest:.5g}. The answer "
            "allows for their being few, but not for a tail of quite another shape."
        )


@dataclass(frozen=True)
class ImplausibleObservations(Caution):
    chance: float

    def text(self) -> str:
        chance = f"about {self.chance:.1g}" if self.chance > 1e-12 else "under 1e-12"
        return (
            "The observations are all but impossible under the inputs: the chance of any that fit "
            f"so badly is {chance}. An answer would rest on the far tails of the inputs. Check the "
            "observations' units and errors, the distributions, and the model."
        )


@dataclass(frozen=True)
class KeptByRejection(Caution):
    kept: int
    runs: int

    def text(self) -> str:
        return (
            f"Only {self.kept:,} of the {self.runs:,} simulations fit the observations, and count. "
            "Leave sampling.method out, and the surrogate learns from them all."
        )


@dataclass(frozen=True)
class UnresolvedUpdate(Caution):
    def text(self) -> str:
        return (
            "The observations confine the inputs more tightly than the integration can follow, so "
            "the interval allows for any probability. If that lasts, check that each std includes "
            "the model's own error, or keep fewer of the measurements."
        )


@dataclass(frozen=True)
class UncheckedLevel(Caution):
    def text(self) -> str:
        return (
            "The surrogate follows a cheaper level, and few runs of the full model have yet tested "
            "the boundary that it predicts. Until more have, the interval may be far too narrow."
        )


@dataclass(frozen=True)
class FitFailed(FailedCheck):
    calls_for_audit = True

    def finding(self) -> str:
        return (
            "The surrogate's hyperparameters could not be fitted to the runs. It uses its last "
            "ones, or first guesses, so the interval may be too narrow. Look for extreme outputs, "
            "and rule them out with model.valid_range."
        )


@dataclass(frozen=True)
class NoiseAdded(Caution):
    std: float  # in units of the outputs' spread
    calls_for_audit = True

    def text(self) -> str:
        return (
            "The surrogate's equations could be solved only by allowing for more noise, of "
            f"{self.std:.2g} times the outputs' spread. It may smooth over finer detail. "
            'surrogate.kernel = "matern32" is more stable.'
        )


@dataclass(frozen=True)
class Ties(Caution):
    """Which the surrogate takes as bounds."""

    count: int

    def text(self) -> str:
        return (
            f"{_ties(self.count)} None went beyond it. If the output stops there, and you mean "
            "that as failure, move the threshold a little towards the safe side."
        )


@dataclass(frozen=True)
class TiesAsValues(FailedCheck):
    count: int

    def finding(self) -> str:
        return (
            f"{_ties(self.count)} The surrogate cannot tell which side such a plateau or rounding "
            "step is on, and the interval allows for either. Have the model give more digits, or "
            "a margin that goes through zero."
        )


@dataclass(frozen=True)
class GradientMismatch(Caution):
    def text(self) -> str:
        return (
            "The model's gradients do not account for the differences between neighbouring "
            "runs. They may be wrong, or the output rough. That costs runs: `pfgp check` "
            "compares a gradient with finite differences."
        )


@dataclass(frozen=True, kw_only=True)
class Contradiction(FailedCheck):
    sampled: tuple[float, float]
    credible: tuple[float, float]

    def finding(self) -> str:
        return (
            f"Sampling contradicts the surrogate: it gives {_ends(self.sampled)}, and the "
            f"surrogate {_ends(self.credible)}. The interval spans both. The likely cause is a "
            "jump, or a failure mode that was found late. More simulations will settle it."
        )


@dataclass(frozen=True)
class LeftEarlierInterval(FailedCheck):
    ends: tuple[float, float]
    runs: int
    calls_for_audit = True

    def finding(self) -> str:
        return (
            f"The estimate has left an earlier interval, {_ends(self.ends)} after {self.runs} "
            "simulations: the surrogate was too sure of itself then. The interval spans both, "
            "until further runs bear the new one out."
        )


@dataclass(frozen=True, kw_only=True)
class Stalled(Caution):
    since: int
    runs_needed: int

    def text(self) -> str:
        return (
            f"The interval has stalled: it has narrowed little since simulation {self.since}. "
            f"The tolerance needs about {self.runs_needed:,} more simulations, if not more. Kinks, "
            "jumps, crashes and noise slow it."
        )


@dataclass(frozen=True, kw_only=True)
class Mispredictions(FailedCheck):
    missed: int
    made: int
    deviations: float
    calls_for_audit = True

    def finding(self) -> str:
        return (
            f"The surrogate mispredicts its new points: {self.missed} of the last {self.made} were "
            f"off by more than {self.deviations:g} of its standard deviations. The model may have "
            "kinks, jumps or noise."
        )


@dataclass(frozen=True)
class OpenTrace(FailedCheck):
    runs: int

    def finding(self) -> str:
        return (
            f"{counted(self.runs, 'simulation')} came out far from what the others foretell, as at "
            "the edge of a resonance, a pocket or another failure mode. The interval allows for "
            "that, until further runs have mapped it."
        )


def _ends(ends: tuple[float, float]) -> str:
    return f"[{ends[0]:.3g}, {ends[1]:.3g}]"


def _ties(count: int) -> str:
    return f"{count} simulations gave an output exactly at the threshold, which counts as safe."
