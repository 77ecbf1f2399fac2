"""Integrate the surrogates of one event, and find how far exploration has looked."""

from dataclasses import dataclass, replace

from pfgp_hpc import tuning
from pfgp_hpc.core import Evidence, Interval, Options, Space
from pfgp_hpc.learning import convergence, finish, half_spaces, sequential_test, verdict
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import ActiveState, Checkpoint, History
from pfgp_hpc.learning.training import Fit
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.intervals import bound, if_one_sided
from pfgp_hpc.reliability.system import Event, failures

# Its bound stands beside the interval, and so has only this share of alpha.
TEST_ALPHA_SHARE = 0.2


@dataclass(frozen=True, kw_only=True, eq=False)
class Appraisal:
    """What the finished runs say of one event."""

    appraiser: "Appraiser"
    evidence: Evidence
    fit: Fit
    standings: list[Standing]  # under each crash policy
    state: ActiveState  # brought up to date with them


class Appraiser:
    def __init__(
        self,
        space: Space,
        coordinates: Coordinates,
        options: Options,
        *,
        events: int = 1,
        searches: int = 1,
    ) -> None:
        """It is one of so many `events`. `searches` of them explore widely; 0 if this does not."""
        self.space, self.coordinates, self.options = space, coordinates, options
        self.searches = searches
        self._nodes = Nodes(space.dimension, options, events)

    def appraise(self, evidence: Evidence, fit: Fit, state: ActiveState) -> Appraisal:
        posterior = fit.posterior
        self._nodes.keep_only(state.densities, posterior.conditions)
        # The first crash can add a crash policy, which has no past.
        histories, densities = iter(state.histories), iter(state.densities)
        standings = [
            self._standing(event, evidence, next(histories, ()), next(densities, PLAIN))
            for event in posterior.events
        ]
        sampling = finish.count_results(
            state.sampling, posterior.events, evidence, self.coordinates
        )
        sampling = finish.unless_outdated(sampling, standings[0].credible.interval.estimate)
        standings = [replace(s, tally=t) for s, t in zip(standings, sampling.tallies, strict=True)]
        if self._has_searched_in_vain(standings, evidence):
            standings = [self._as_bound(each) for each in standings]
        test = sequential_test.count_results(
            state.test, posterior.events[0], evidence, self.coordinates
        )
        if test.outcomes:
            alpha = TEST_ALPHA_SHARE * (1 - self.options.confidence)
            least = sequential_test.lower_bound(test.outcomes, alpha)
            standings = [replace(each, least=least) for each in standings]
        # Among many inputs a density is large, and its directions are soon out of date.
        kept = standings if self.space.dimension <= tuning.FEW_INPUTS else []
        state = replace(
            fit.state,
            histories=tuple(each.history for each in standings),
            densities=tuple(each.bounds.integral.density for each in kept),
            confirmation=state.confirmation,
            sampling=sampling,
            test=test,
        )
        return Appraisal(
            appraiser=self, evidence=evidence, fit=fit, standings=standings, state=state
        )

    def search(self, standings: list[Standing], evidence: Evidence) -> half_spaces.Search:
        """Wide exploration, for regions that would matter to the tolerance or the target."""
        options, standing = self.options, standings[0]
        if not self.searches:
            return half_spaces.Search(None, evidence.points[:0])
        intervals = [each.bounds.interval(options.interval) for each in standings]
        estimate = intervals[0].estimate
        if self.space.width > tuning.FEW_INPUTS:
            # Until most slopes are known the estimate is far too low, and would send runs far out.
            estimate = max(estimate, standing.bounds.by_method["markov-mean"][0])
        room = min(verdict.room(each, options) for each in intervals)
        tolerance = max(
            options.tolerance(estimate * standing.has_failure), room * standing.has_failure
        )
        if isinstance(self.space, Conditional):
            evidence = evidence.take(self.space.holds(evidence.points))
        event = standing.bounds.integral.event
        search = half_spaces.search(event, self.space, evidence, tolerance, options)
        return search if options.has_safeguards else replace(search, points=search.points[:0])

    def conditions(self, standings: list[Standing], evidence: Evidence) -> tuple[Interval, ...]:
        """For each condition, the probability that it holds and the model does not crash."""
        integrals = [each.bounds.integral for each in standings]
        whole = crashes.span([each.interval for each in standings])
        system, intervals = integrals[0].event, []
        if len(system.conditions) == 1:
            return ()
        for index, surrogate in enumerate(system.conditions):
            event = Event(conditions=(surrogate,), classifier=system.classifier)
            alone = replace(evidence, limit_states=evidence.limit_states[:, [index]])
            own = self._standing(event, alone).interval
            self._nodes.keep_only([each.density for each in integrals], system.conditions)
            if self.options.join == "any":  # No part of a union is more probable than the whole.
                own = replace(own, upper=min(own.upper, max(whole.upper, own.estimate)))
            intervals.append(own)
        return tuple(intervals)

    def _standing(
        self,
        event: Event,
        evidence: Evidence,
        history: History = (),
        density: Density = PLAIN,
    ) -> Standing:
        """What is known of an event now, after its `history` and its last importance density."""
        options, finished = self.options, ~evidence.pending
        runs, sought = int(finished.sum()), int(evidence.placed[finished].sum())
        cheap = sum(int(each.answered.sum()) for each in evidence.cheaper.values())
        bounds = bound(event, self._nodes, options, runs + cheap, density)
        failed = failures(evidence.limit_states[finished], event.join, event.crash_fails)
        now = Checkpoint(
            runs, if_one_sided(bounds.interval(options.interval), failed, sought, options)
        )
        return Standing(
            bounds=bounds,
            credible=now,
            history=convergence.extended(history, now),
            has_failure=bool(failed.any()),
            tally=Tally(),
        )

    def _has_searched_in_vain(self, standings: list[Standing], evidence: Evidence) -> bool:
        """Whether failure is out of reach, far below a target, wherever one can look for it.

        A count of safe runs could never show that, so the surrogate is then believed.
        """
        options, first = self.options, standings[0]
        if not (options.target and options.has_safeguards):
            return False
        if first.has_failure:  # as at another point of a fragility curve
            is_ready = first.credible.interval.estimate == 0
        else:
            sought = evidence.placed[evidence.answered].sum()
            # A plateau says nothing of how near to failing it is.
            is_flat = any(each.is_censored for each in first.bounds.integral.event.conditions)
            is_ready = sought >= tuning.RUNS_FOR_A_BOUND and not is_flat
        return bool(is_ready) and not len(self.search(standings, evidence).points)

    def _as_bound(self, standing: Standing) -> Standing:
        if standing.credible.interval.lower > 0:
            return standing
        own = standing.bounds.interval(self.options.interval)
        interval = Interval(own.estimate, 0.0, max(own.upper, half_spaces.rarest(self.options)))
        return replace(standing, credible=replace(standing.credible, interval=interval))
