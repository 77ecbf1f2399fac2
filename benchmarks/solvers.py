"""Ten small solvers, whose coarse resolutions serve as cheaper levels.

Each takes inputs (d,) or (d, n), and its cells or steps. All quantities are dimensionless.
"""

import numpy as np

Array = np.ndarray


def _centres(cells: int, like: Array) -> Array:
    """Of equal cells on [0, 1], along a new first axis of one input."""
    return ((np.arange(cells) + 0.5) / cells).reshape(-1, *[1] * np.ndim(like))


def _field(terms: Array, at: Array, std: float) -> Array:
    """A lognormal field from standard normal terms, whose weights fall as 1/k."""
    return np.exp(std * sum(term * np.cos(k * np.pi * at) / k for k, term in enumerate(terms, 1)))


def duffing(x: Array, steps: int) -> Array:
    """The largest swing of a hardening spring under a harmonic force, by symplectic Euler."""
    stiffness, hardening, damping, force, frequency = x
    dt, place, speed, peak = 20 / steps, 0.0, 0.0, 0.0
    for time in np.arange(steps) * dt:
        spring = stiffness * place + hardening * place**3
        speed = speed + dt * (force * np.sin(frequency * time) - damping * speed - spring)
        place = place + dt * speed
        peak = np.maximum(peak, np.abs(place))
    return peak


def wall(x: Array, cells: int) -> Array:
    """The back face's peak temperature, of two layers that a fire heats for a while."""
    front, back, fire, duration, cooling = x
    conductivity = np.where(_centres(cells, fire) < 0.5, front, back)
    between = 2 * cells / (1 / conductivity[1:] + 1 / conductivity[:-1])
    dt, heat, peak = 0.2 / cells**2, np.zeros_like(conductivity), 0.0
    for time in np.arange(0, 0.8, dt):
        inflow = 5 * (fire**4 * np.exp(-((time / duration) ** 2)) - heat[0] ** 4) / (1 + fire**4)
        flux = np.concatenate([[inflow], -between * np.diff(heat, axis=0), [cooling * heat[-1]]])
        heat = heat - dt * cells * np.diff(flux, axis=0)
        peak = np.maximum(peak, heat[-1])
    return peak


def aquifer(x: Array, cells: int) -> Array:
    """The highest water table under steady rain, between two drains in random ground."""
    at = _centres(cells, x[0])
    resistance = 1 / _field(x[1:], at, 0.6)
    divide = (at * resistance).sum(axis=0) / resistance.sum(axis=0)
    return 8 * x[0] * np.cumsum((divide - at) * resistance, axis=0).max(axis=0) / cells


def column(x: Array, cells: int) -> Array:
    """The load on a pinned column of random stiffness, over its buckling load."""
    at = (_centres(cells, x[0]) + 0.5 / cells)[:-1]
    root = np.moveaxis(_field(x[1:], at, 0.35) ** 0.5, 0, -1)
    bending = 2 * np.eye(cells - 1) - np.eye(cells - 1, k=1) - np.eye(cells - 1, k=-1)
    least = np.linalg.eigvalsh(root[..., None] * bending * root[..., None, :])[..., 0]
    return x[0] * np.pi**2 / (least * cells**2)


def plume(x: Array, cells: int) -> Array:
    """The concentration of a decaying spill at a well, at one time, by upwind differences."""
    speed, source, width, decay = x
    at = _centres(cells, speed)
    amount, steps = np.exp(-(((at - 0.1 - source) / width) ** 2)), cells
    for _ in range(steps):
        upstream = np.concatenate([0 * amount[:1], amount[:-1]])
        amount = (amount + speed * (upstream - amount)) * (1 - decay / steps)
    return amount[3 * cells // 4 - 1 : 3 * cells // 4 + 1].mean(axis=0)


def slope(x: Array, circles: int) -> Array:
    """The least factor of safety of a clay slope of three layers, over circles through its toe."""
    *strengths, weight, surcharge = x
    factors = []
    for centre_x in 0.2 + 1.2 * _centres(circles, 0):
        for centre_y in 1.1 + 1.4 * _centres(circles, 0):
            radius = np.hypot(centre_x, centre_y)
            end = centre_x + np.sqrt(radius**2 - (centre_y - 1) ** 2)
            at = end * _centres(4 * circles, weight)
            drop = np.sqrt(radius**2 - (at - centre_x) ** 2)
            base = centre_y - drop
            strength = np.select([base > 0.5, base > 0], strengths[:2], strengths[2])
            load = weight * (np.minimum(at / 1.5, 1) - base) + surcharge * (at > 1.5)
            resisting = (strength * radius**2 / drop).sum(axis=0)
            factors.append(resisting / (load * (at - centre_x)).sum(axis=0))
    return np.min(factors, axis=0)


def crack(x: Array, steps: int) -> Array:
    """An edge crack's depth over the plate's, after growth by Paris's law, by Euler's method."""
    depth, rate, exponent, stress = x
    for _ in range(steps):
        shape = 1.12 - 0.23 * depth + 10.6 * depth**2 - 21.7 * depth**3 + 30.4 * depth**4
        growth = rate * (shape * stress * np.sqrt(np.pi * depth)) ** exponent
        depth = np.minimum(depth + growth / steps, 0.7)
    return depth


def epidemic(x: Array, steps: int) -> Array:
    """The peak share of the ill in an SEIR model with a lockdown, by Euler's method."""
    contact, incubation, illness, start, cut = x
    dt, healthy, exposed, ill, peak = 150 / steps, 0.999, 0.001, 0.0, 0.0
    for time in np.arange(steps) * dt:
        caught = contact * (1 - cut * (1 + np.tanh((time - start) / 4)) / 2) * healthy * ill
        onset = exposed / incubation
        healthy, exposed = healthy - dt * caught, exposed + dt * (caught - onset)
        ill = ill + dt * (onset - ill / illness)
        peak = np.maximum(peak, ill)
    return peak


def reactor(x: Array, steps: int) -> Array:
    """The peak temperature of a cooled batch reactor, which can run away."""
    release, cooling, first, activation = x
    dt, left, heat, peak = 1.5 / steps, 1.0, first, first
    for _ in range(steps):
        burnt = left * (1 - np.exp(-dt * np.exp(heat / (1 + heat / activation))))
        left, heat = left - burnt, (heat + release * burnt) * np.exp(-cooling * dt)
        peak = np.maximum(peak, heat)
    return peak


def rail(x: Array, terms: int) -> Array:
    """The moments at 31 places along a beam on elastic ground under two wheels, as sine series."""
    first, second, place, spacing, ground = x
    waves = np.pi * np.arange(1, terms + 1).reshape(-1, *[1] * np.ndim(place))
    loads = first * np.sin(waves * place) + second * np.sin(waves * (place + spacing))
    shapes = np.sin(np.outer(np.arange(1, 32) / 32, waves))
    return 20 * np.tensordot(shapes, 2 * loads * waves**2 / (waves**4 + 2000 * ground), 1)


SOLVERS = duffing, wall, aquifer, column, plume, slope, crack, epidemic, reactor, rail
