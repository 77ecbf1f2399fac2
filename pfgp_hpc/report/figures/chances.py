"""A stochastic model's chance of failure, across its inputs."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter
from scipy.special import ndtr

from pfgp_hpc.core import Array
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import BAND, BLUE, Chart
from pfgp_hpc.report.figures.inputs import InputAxis, mark_runs
from pfgp_hpc.report.findings import Findings

_PROFILES, _LINE_CELLS, _PLANE_CELLS = 4, 160, 64
# The figures go down to this share of the probability.
_DEPTH = 1 / 30


def chances(findings: Findings) -> Iterator[Chart]:
    if not (findings.forecast and findings.cases):
        return
    order, lowest = findings.order, max(_DEPTH * findings.forecast.mean, 1e-12)
    held = ", with the others held where failure is likeliest"

    figure, axes = canvas.flowing(len(order[:_PROFILES]), 2.4)
    for ax, index in zip(axes, order, strict=False):
        axis = InputAxis.of(findings, index)
        x = axis.edges(2 * _LINE_CELLS)[1::2]
        draws = _draws(findings, [index], [x])
        ax.plot(x, draws.mean(axis=1), color=BLUE, label="chance that a run fails")
        ends = np.quantile(draws, [0.05, 0.95], axis=1)
        ax.fill_between(x, *ends, color=BAND, linewidth=0, label="90% range")
        canvas.logarithmic(ax.yaxis, lowest, 1.2)
        axis.dress(ax.xaxis)
        ax.set_ylabel("Chance of failure")
    canvas.legend(figure, axes)
    words = "The chance that a run fails, along the inputs that matter most"
    yield Chart("chance-profiles", figure, words + (held if len(order) > 1 else "") + ".")
    if len(pair := order[:2]) < 2:
        return

    figure, (ax,) = canvas.flowing(1, 4.2)
    both = [InputAxis.of(findings, index) for index in pair]
    grids = np.meshgrid(*(each.edges(2 * _PLANE_CELLS)[1::2] for each in both))
    values = _draws(findings, pair, [each.ravel() for each in grids]).mean(axis=1)
    mesh = ax.pcolormesh(
        *(each.edges(_PLANE_CELLS) for each in both),
        values.reshape(grids[0].shape).clip(lowest),
        norm=LogNorm(lowest, 1),
        cmap="Oranges",
        alpha=0.6,
        rasterized=True,
    )
    figure.colorbar(mesh, ax=ax, label="Chance of failure", format=FuncFormatter(canvas.power))
    x, y = findings.values.T[pair]
    mark_runs(ax, findings, x, y, ~findings.evidence.pending, size=8)
    for each, side in zip(both, (ax.xaxis, ax.yaxis), strict=True):
        each.dress(side)
    canvas.legend(figure, [ax])
    words = "The chance that a run fails, over two inputs" + (held if len(order) > 2 else "")
    yield Chart("chance-map", figure, f"{words}. The marks are the simulations.")


def _draws(findings: Findings, inputs: Sequence[int], values: Sequence[Array]) -> Array:
    """(n, S): from the posterior, where these `inputs` have those `values` (n,)."""
    assert findings.forecast
    space, forecast = findings.space, findings.forecast
    scores = np.repeat(
        space.marginal_scores(findings.likeliest_to_fail[None]), len(values[0]), axis=0
    )
    for index, own in zip(inputs, values, strict=True):
        scores[:, index] = space.marginals[index].to_score(own)
    points, place = space.points_at(scores), findings.job.into_joint_space
    points = forecast.space.snap(place(points) if place else points)
    return np.asarray(ndtr(forecast.model.scores(points, forecast.threshold)))
