"""Draw the README's picture from a campaign of jobs/tsunami.toml.

From the repository's root:

    pfgp run jobs/tsunami.toml --workers 2
    python -m benchmarks.readme_picture tsunami.h5
"""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from PIL import Image

from models.tsunami.simulation import BUOYS_KM, ELEVATION_M, SIDE_KM, SOUTH_KM, WEST_KM
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import INK, MUTED
from pfgp_hpc.report.figures.course import draw_intervals
from pfgp_hpc.report.figures.inputs import mark_runs
from pfgp_hpc.report.figures.view import View
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.wording import ends, percent, probability
from pfgp_hpc.store import read_record

ROOT = Path(__file__).parents[1]


def draw_map(ax: Axes, findings: Findings) -> None:
    """The inputs move the source from the epicentre, so they are also coordinates on the chart."""
    view = View.of(findings, findings.latest, (0, 1))
    threshold = findings.conditions[0].threshold
    heights = findings.outputs(0, view.slice.band(0).centre).T
    levels = np.arange(0, 2 * threshold + 0.1, threshold / 6)
    colours = colormaps["RdBu_r"](np.linspace(0.2, 0.84, len(levels)))
    filled = ax.contourf(*view.grids, heights.clip(0), levels, colors=colours, extend="max")
    bar = ax.figure.colorbar(filled, label="Predicted wave at the buoy (m)", pad=0.02, aspect=24)
    bar.set_ticks(levels[::2])
    bar.ax.axhline(threshold, color=INK)

    middles = (np.arange(len(ELEVATION_M)) + 0.5) * SIDE_KM / len(ELEVATION_M)
    chart = (WEST_KM + middles, SOUTH_KM + middles, ELEVATION_M)
    ax.contourf(*chart, [0, np.inf], colors="#e9e4d8")
    ax.contour(*chart, [0], colors=MUTED, linewidths=0.5)
    ax.text(-135, 190, "Japan", color=MUTED, ha="center", style="italic")

    ax.contour(*view.grids, heights, [threshold], colors=INK, linewidths=1.3)
    x, y = findings.values.T
    mark_runs(ax, findings, x, y, findings.latest.finished, size=24)
    ax.plot(*BUOYS_KM[0], "^", color="#ffd84d", markeredgecolor=INK, markersize=9, zorder=4)
    ax.annotate("buoy", BUOYS_KM[0], (0, 8), textcoords="offset points", ha="center", weight="bold")
    ax.set(xlabel="Source moved east (km)", ylabel="Source moved north (km)", aspect="equal")
    ax.set(xlim=view.grids[0][[0, -1]], ylim=view.grids[1][[0, -1]])
    ax.spines[:].set_visible(True)
    ax.set_title(f"Which sources raise a wave above {threshold:g} m", loc="left", weight="bold")


def draw_convergence(ax: Axes, findings: Findings) -> None:
    runs = np.array([row.evaluations for row in findings.history])
    intervals = [row.assessment.interval for row in findings.history]
    confidence, last = percent(findings.options.confidence), intervals[-1]
    draw_intervals(ax, runs, intervals, f"{confidence} credible interval", marker="o", markersize=3)
    ax.set(xlabel="Simulations", ylabel="Probability", ylim=(0, 2 * last.estimate))
    ax.set_title("How likely that is", loc="left", weight="bold")
    words = (
        f"{probability(last.estimate, last.half_width)} ({ends(last)})\nfrom {runs[-1]} simulations"
    )
    ax.text(1, 0.1, words, transform=ax.transAxes, ha="right", va="center")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("campaign", type=Path)
    parser.add_argument("--output", type=Path, default=ROOT / "docs/images/tsunami.png")
    arguments = parser.parse_args()
    findings, picture = Findings(read_record(arguments.campaign)), io.BytesIO()
    with canvas.styled():
        figure, ((left, right),) = canvas.panels(1, 2, 4.0, width_ratios=(1.75, 1))
        draw_map(left, findings)
        draw_convergence(right, findings)
        canvas.legend(figure, [left, right])
        figure.savefig(picture, format="png", dpi=180)
    # A palette makes the file much smaller.
    palette = Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE)
    palette.save(arguments.output, optimize=True)
    print(f"Wrote {arguments.output} ({arguments.output.stat().st_size // 1000} kB)")


if __name__ == "__main__":
    main()
