"""The surrogates on a weighted sample of the inputs, from which the rest of the analysis starts."""

from functools import cached_property

import numpy as np

from pfgp_hpc.analysis.sensitivity import Cases
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.system import SystemPosterior

# A variance costs runs^2, so long campaigns get fewer nodes and coarser grids: about a second's.
MOST_ANALYSIS_WORK, ANALYSIS_NODES, FEWEST_ANALYSIS_NODES = 2**34, 2**15, 2**12


class SurrogateSample:
    """It has N nodes for each crash policy. `cases` and `fails` are about the first."""

    def __init__(self, posterior: SystemPosterior, dimension: int, options: Options) -> None:
        self.posterior, self.event = posterior, posterior.events[0]
        nodes, runs = Nodes(dimension, options), len(posterior.rows)
        count = self.affordable(ANALYSIS_NODES, FEWEST_ANALYSIS_NODES)
        self.integrals = [
            nodes.integrate(event, nodes.density(event, runs), count) for event in posterior.events
        ]
        first = self.integrals[0]
        self.cases = Cases(first.points, first.weights, first.predicted, bool(first.update))

    def affordable(self, wanted: int, fewest: int) -> int:
        """At how many points to predict: `wanted`, halved until that takes about a second."""
        work = len(self.posterior.rows) ** 2 * len(self.event.surrogates)
        while wanted > fewest and wanted * work > MOST_ANALYSIS_WORK:
            wanted //= 2
        return wanted

    def fails(self, points: Array) -> Mask:
        """(n,): whether the surrogates' means put each of the points (n, d) in the event."""
        used = self.event.used
        sides = [
            each.mean(points) >= 0 if row in used else np.zeros(len(points), dtype=bool)
            for row, each in enumerate(self.event.surrogates)
        ]
        return self.event.chance(np.array(sides))

    def limit_state(self, condition: int) -> Array:
        """(N,): one condition's prediction at `cases.points`, in its own units."""
        means, _ = self.predictions[0]
        return self.posterior.conditions[condition].inverse_transform(means[condition])

    @cached_property
    def predictions(self) -> list[Array]:
        """(2, k, N) for each of `integrals`: the means and the standard deviations."""
        return [integral.event.predict(integral.points) for integral in self.integrals]
