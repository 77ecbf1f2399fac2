"""The last resort: a classifier of which runs fail, for an output whose values mislead.

Near a pole, for instance, the safest values lie right beside the failures.
"""

from dataclasses import replace

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.modes.maximum import Maximum
from pfgp_hpc.surrogates.modes.members import Builder
from pfgp_hpc.surrogates.modes.partition import Partition
from pfgp_hpc.surrogates.ties import Observations


def classify_sides(coordinates: Coordinates, points: Array, g: Array, device: str) -> Maximum:
    """From points (n, d) and limit states (n,), of which it looks only at the signs."""
    fails = g >= 0
    values = np.where(fails, 1.0, -1.0) * np.median(np.abs(g))
    seen = Observations(
        values=values,
        lower=np.where(fails, 0.0, -np.inf),
        upper=np.where(fails, np.inf, 0.0),
        rounding=np.zeros(len(g)),
    )
    classifier = Builder(coordinates, points, seen, device).build(Partition())
    traits = ("is best learnt from which runs fail, and not from its values, as near a pole",)
    return replace(classifier, traits=traits, knows_values=False)
