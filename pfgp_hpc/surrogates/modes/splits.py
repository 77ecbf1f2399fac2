"""A cheap guess at which runs belong together. Cross-validation judges it afterwards."""

import numpy as np

from pfgp_hpc.core import Array, Rows

# The fit of a maximum of planes. Its softness and step size fall from the first pair to the second.
# Steps this long shake it out of local optima; halving or doubling the rest changes little.
PLANE_STARTS, PLANE_STEPS, PLANE_PENALTY, PLANE_CURVATURE = 6, 750, 1e-3, 0.2
PLANE_SCHEDULE = (0.4, 0.3), (0.01, 0.02)


def planes(x: Array, y: Array, count: int, rng: np.random.Generator) -> tuple[Rows, float]:
    """(n,): which of up to `count` planes is highest at each point x (n, d), in a fit to y (n,).

    Its mean error comes too. The model is their soft maximum, plus a parabola in each input that
    they all share. From several starts at once, Adam minimises Huber's loss while the maximum
    hardens. A penalty on the slopes lets spare planes and idle inputs go.
    """
    if count < 2 or not np.ptp(y):
        return np.zeros(len(y), dtype=np.intp), np.inf
    unit = float(y.std())
    x, y = x / x.std(), ((y - y.mean()) / unit).astype(np.float32)
    linear = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
    squares = (linear**2 - (linear**2).mean(axis=0)) * PLANE_CURVATURE
    # For each start: the shared plane, the shared parabolas, and then the planes.
    shape = (PLANE_STARTS, 2 + count, linear.shape[1])
    slopes = rng.standard_normal(shape, dtype=np.float32) / (2 * x.shape[1] ** 0.5)
    slopes[:, :2] = 0
    penalty = np.float32(PLANE_PENALTY) * (np.arange(shape[2]) < x.shape[1])
    momentum, variance = np.zeros_like(slopes), np.zeros_like(slopes)
    steps = PLANE_STEPS if count > 2 else PLANE_STEPS // 3
    schedule = np.geomspace(*PLANE_SCHEDULE, steps).tolist()
    for step, (softness, rate) in enumerate(schedule, start=1):
        heights = slopes[:, 2:] @ linear.T
        top = heights.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum((heights - top) / softness, -30))
        total = shares.sum(axis=1, keepdims=True)
        shared = slopes[:, :1] @ linear.T + slopes[:, 1:2] @ squares.T
        errors = shared + top + softness * np.log(total) - y
        pulls = np.clip(errors / softness, -1, 1) / len(y)
        parts = [pulls @ linear, pulls @ squares, (shares * (pulls / total)) @ linear]
        gradient = np.concatenate(parts, axis=1) + penalty * np.sign(slopes)
        momentum += 0.1 * (gradient - momentum)
        variance += 0.01 * (gradient**2 - variance)
        slopes -= rate * momentum / (np.sqrt(variance / (1 - 0.99**step)) + 1e-8)
    losses = np.abs(errors).mean(axis=(1, 2)) + (np.abs(slopes) @ penalty).sum(axis=1)
    best = losses.argmin()
    labels = np.unique(heights[best].argmax(axis=0), return_inverse=True)[1]
    return labels, unit * float(np.abs(errors[best]).mean())
