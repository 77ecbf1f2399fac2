"""One step of a descent: the best within a move limit, if the margins were planes.

The cost and the side constraints are cheap to work out, and are taken as they are.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pfgp_hpc.core import Array, DesignSpace

# To mend a margin, a step may raise the cost so many times more than it could lower it.
PENALTY = 200.0
MOST_SPARE = 1e-3
_DIFFERENCE = 1e-7


class Step(NamedTuple):
    """Lengths are in shares of each variable's range."""

    move: Array  # (k,)
    shortfall: float  # how far it ends from meeting every plane
    price: float  # of a unit of length, in the direction in which the cost rises fastest

    @property
    def length(self) -> float:
        return float(np.abs(self.move).max())


def best_step(
    designs: DesignSpace,
    design: Array,
    margins: Array,
    slopes: Array,
    box: tuple[Array, Array],
    spare: float = 0.0,
) -> Step:
    """From a `design` (k,) with `margins` (m,) and their `slopes` (m, k), within the `box`.

    It ends inside the planes by what the cost `spare` buys.
    """
    size, ranges = len(design), designs.upper - designs.lower
    unit = max(-box[0].min(), box[1].max(), 1e-12)

    # The unknowns are the move and, last, the shortfall; both in that unit.
    def around(x: Array) -> tuple[Array, Array]:
        centre = (design + unit * x[:size] * ranges).clip(designs.lower, designs.upper)
        inward = np.where(centre < designs.lower + ranges / 2, _DIFFERENCE, -_DIFFERENCE)
        return np.vstack([centre, centre + np.diag(inward * ranges)]), inward

    def cost(x: Array) -> tuple[float, Array]:
        points, steps = around(x)
        costs = designs.cost(points)
        costs = np.where(np.isfinite(costs), costs, base)
        return costs[0], (costs[1:] - costs[0]) / steps

    def objective(x: Array) -> tuple[float, Array]:
        value, rises = cost(x)
        return (value - base) / (price * unit) + PENALTY * x[size], np.append(
            rises / price, PENALTY
        )

    def room(x: Array) -> Array:
        sides = PENALTY * designs.slack(around(x)[0][:1])[0]
        return np.append(sides / unit, -margins / unit - slopes @ x[:size]) + x[size]

    def room_slopes(x: Array) -> Array:
        points, steps = around(x)
        sides = PENALTY * designs.slack(points)
        rows = np.vstack([(sides[1:] - sides[0]).T / steps, -slopes])
        return np.column_stack([rows, np.ones(len(rows))])

    x = np.zeros(size + 1)
    base = float(np.nan_to_num(designs.cost(design[None])[0], posinf=0, neginf=0))
    # At a minimum of the cost itself, its slope further out sets the scale.
    price = max(
        float(np.linalg.norm(cost(np.append(end / unit, 0))[1])) for end in (x[:size], *box)
    )
    price = price or 1.0
    margins = margins + min(spare / price, MOST_SPARE)
    x[size] = max(-room(x).min(), 0)
    found = minimize(
        objective,
        x,
        jac=True,
        method="SLSQP",
        bounds=[*zip(box[0] / unit, box[1] / unit, strict=True), (0, None)],
        constraints={"type": "ineq", "fun": room, "jac": room_slopes},
        options={"ftol": 1e-9, "maxiter": 60},
    )
    return Step((unit * found.x[:size]).clip(*box), unit * float(found.x[size]), price)
