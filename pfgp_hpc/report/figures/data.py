"""What a figure has drawn, as a table."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, QuadMesh
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle, StepPatch

from pfgp_hpc.core import Array
from pfgp_hpc.report.figures.canvas import Chart
from pfgp_hpc.report.sheets.sheet import Cell, Number, Sheet

# A label that begins so names its rows here, and stays out of the legend.
UNLISTED = "_unlisted "
_HEADER = ["panel", "title", "x axis", "y axis", "series", "name", "kind", "x", "y", "value"]


def sheet_of(chart: Chart) -> Sheet:
    """A row for each point of each line, mark, bar, outline and map."""
    rows: list[list[Cell]] = []
    for panel, ax in enumerate(chart.figure.axes, start=1):
        titles = [
            " ".join(text.split()) for text in (ax.get_title(), ax.get_xlabel(), ax.get_ylabel())
        ]
        for series, (name, kind, points) in enumerate(_drawn(ax), start=1):
            words: list[Cell] = [Number(panel, ""), *titles, Number(series, ""), name, kind]
            for point in points.tolist():
                cells: list[Cell] = [Number(x, "") if np.isfinite(x) else "" for x in point]
                rows.append([*words, *cells, *[""] * (3 - len(point))])
    return Sheet(f"figure-{chart.name}", _HEADER, rows, caption=chart.caption)


def _drawn(ax: Axes) -> Iterator[tuple[str, str, Array]]:
    owners = {part: each for each in ax.containers for part in each.get_children()}
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.images):
        name = str(owners.get(artist, artist).get_label() or "").removeprefix(UNLISTED)
        name = "" if name.startswith("_") else name
        yield from ((name, kind, points) for kind, points in _shapes(artist, ax))


def _shapes(artist: Artist, ax: Axes) -> Iterator[tuple[str, Array]]:
    """Each with its points (n, 2), or (n, 3) with their values."""
    match artist:
        case Line2D():
            # A rule across a panel has no place along it.
            is_data = artist.get_transform().contains_branch_seperately(ax.transData)
            yield "line", np.where(is_data, artist.get_xydata(), np.nan)
        case PathCollection():
            yield "marks", np.ma.filled(artist.get_offsets(), np.nan)
        case QuadMesh():
            corners = np.asarray(artist.get_coordinates())
            middles = (corners[:-1, :-1] + corners[1:, 1:]).reshape(-1, 2) / 2
            yield (
                "map",
                np.column_stack([middles, np.ma.array(artist.get_array()).filled(np.nan).ravel()]),
            )
        case AxesImage():
            values, (left, right, bottom, top) = np.asarray(artist.get_array()), artist.get_extent()
            ends = (top, bottom) if artist.origin == "upper" else (bottom, top)
            x = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
            y = np.linspace(*ends, 2 * len(values) + 1)[1::2]
            yield "map", np.column_stack([each.ravel() for each in (*np.meshgrid(x, y), values)])
        case Collection():
            yield from (("outline", np.asarray(each.vertices)) for each in artist.get_paths())
        case StepPatch():
            yield "steps", np.asarray(artist.get_path().vertices)
        case Rectangle():
            middle = artist.get_y() + artist.get_height() / 2
            yield "bar", np.array([[artist.get_x() + artist.get_width(), middle]])
