"""Integrate the posterior over the inputs, for each probability that the goal asks for."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Batch, Evidence, Options
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.learning.goals.protocol import Estimand
from pfgp_hpc.learning.posterior import Posterior
from pfgp_hpc.learning.state import Memory
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.intervals import Bounds, bound


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """What the surrogates alone say of one estimand."""

    estimand: Estimand
    posterior: Posterior  # as that estimand sees it
    coordinates: Coordinates  # of its space
    bounds: list[Bounds]  # under each crash policy
    memory: Memory  # from the last step

    @property
    def runs(self) -> Evidence:
        return self.posterior.runs

    @property
    def options(self) -> Options:
        return self.estimand.criterion.options

    @property
    def intervals(self) -> list[Interval]:
        """The credible intervals, before any check."""
        return [each.interval(self.options.interval) for each in self.bounds]

    @property
    def aimed(self) -> tuple[int, ...]:
        """The ids of the first few runs that were aimed at its boundary, and have been sent."""
        sent = [each for each in self.memory.aimed if self.runs.row_of(each) is not None]
        return tuple(sent[: tuning.BOUNDARY_CHECKS])

    @property
    def densities(self) -> tuple[Density, ...]:
        """To remember. Among many inputs they are large, and their directions soon out of date."""
        if self.estimand.space.dimension > tuning.FEW_INPUTS or self.options.observations:
            return ()
        return tuple(each.integral.density for each in self.bounds)

    def expecting(self, batch: Batch) -> "Prediction":
        """With the runs of `batch` as pending ones."""
        return replace(self, posterior=replace(self.posterior, runs=self.runs.expecting(batch)))


class Integrator:
    """Each estimand keeps its nodes from step to step, and with them the sweeps made so far."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._held: dict[str, tuple[Nodes, Coordinates]] = {}

    def integrate(self, posterior: Posterior, estimand: Estimand, memory: Memory) -> Prediction:
        nodes, coordinates = self._of(estimand)
        nodes.keep_only(memory.densities, posterior.conditions)
        options, runs = estimand.criterion.options, posterior.runs.results
        densities = iter(memory.densities)  # The first crash can add a policy, which has none.
        bounds = [
            bound(event, nodes, options, runs, next(densities, PLAIN)) for event in posterior.events
        ]
        return Prediction(
            estimand=estimand,
            posterior=posterior,
            coordinates=coordinates,
            bounds=bounds,
            memory=memory,
        )

    def conditions(self, whole: Prediction) -> Iterator[Prediction]:
        """For each condition of a system: that it holds, and the model does not crash."""
        posterior, (nodes, _) = (
            whole.posterior.unfolded or whole.posterior,
            self._of(whole.estimand),
        )
        system, runs, options = posterior.events[0], posterior.runs, whole.options
        densities = [each.integral.density for each in whole.bounds]
        if whole.posterior.unfolded:
            # So many cannot have nodes or paths of their own. Markov's bound needs no paths.
            options = replace(options, interval="markov")
        estimand = replace(whole.estimand, criterion=Tolerance(options))
        for index, surrogate in enumerate(system.conditions if len(system.conditions) > 1 else ()):
            event = replace(system, conditions=(surrogate,), join="any", crash_fails=False)
            if whole.posterior.unfolded:
                integral = nodes.integrate(event, densities[0], tuning.FEWEST_NODES)
                bounds = Bounds.of(integral, options, generator(options.seed, "paths"))
            else:
                bounds = bound(event, nodes, options, runs.results)
                nodes.keep_only(densities, system.conditions)
            alone = replace(runs, limit_states=runs.limit_states[:, [index]])
            own = replace(posterior, events=(event,), runs=alone)
            yield replace(whole, estimand=estimand, posterior=own, bounds=[bounds], memory=Memory())

    def keep_only(self, names: Collection[str]) -> None:
        self._held = {name: held for name, held in self._held.items() if name in names}

    def _of(self, estimand: Estimand) -> tuple[Nodes, Coordinates]:
        if estimand.name not in self._held:
            space, design = estimand.space, self._design
            self._held[estimand.name] = (
                Nodes(space.dimension, estimand.criterion.options, estimand.peers),
                design.coordinates if space is design.space else Coordinates(space),
            )
        return self._held[estimand.name]
