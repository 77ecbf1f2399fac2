"""From an input's `field` to its points, and to the copula of its values there."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.input_schema import MAX_MODEL_INPUTS, FieldTable, InputTable
from pfgp_hpc.job.meshes import read_points
from pfgp_hpc.problem.copula import Gaussian
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.random_field import correlation_of
from pfgp_hpc.text import counted


def with_points(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """An input's settings with its field's coordinates in place of a file's name, and its count."""
    stated = InputTable.model_validate(table)
    if not (stated.field and stated.field.points):
        return table
    points, source = stated.field.points, "its field"
    if isinstance(points, str):
        path = folder / Path(points).expanduser()
        points, source = read_points(path, stated.field.at, stated.count).tolist(), str(path)
    if len(points) > MAX_MODEL_INPUTS:
        raise InputError(
            f"{source} has {len(points):,} points, and the limit is {MAX_MODEL_INPUTS:,} inputs. "
            "Give the field coarser points, and let the model interpolate."
        )
    if stated.count not in (None, len(points)):
        raise InputError(
            f"count is {stated.count}, but {source} has {counted(len(points), 'point')}."
        )
    return table | {"count": len(points), "field": table["field"] | {"points": points}}


def points_of(table: InputTable) -> tuple[tuple[float, ...], ...]:
    """The coordinates of each, if the input is a field."""
    if not table.field:
        return ()
    if not table.distribution:
        raise InputError("a field needs a distribution for its values.")
    if not table.count or isinstance(table.field.points, str):
        raise InputError("a field needs its points, or a count of equal cells from 0 to 1.")
    given = table.field.points or [(k + 0.5) / table.count for k in range(table.count)]
    points = tuple(tuple(each) if isinstance(each, list) else (each,) for each in given)
    if len(set(map(len, points))) > 1:
        raise InputError("each of its field's points must have as many coordinates.")
    return points


def copula(table: FieldTable, inputs: Sequence[Input], places: range) -> Gaussian | None:
    """There is none if its values have no spread."""
    item = inputs[places[0]]
    if (own := item.classes) and len(own.values) > 2 and not own.is_ordered:
        raise InputError("its classes have no order, and so no correlation.")
    points, lengths = np.array(item.points), np.atleast_1d(table.length)
    is_spread = np.ptp(points, axis=0) > 0
    if len(lengths) == is_spread.sum():  # as for a flat mesh, whose file has a third coordinate
        points = points[:, is_spread]
    if len(lengths) not in (1, points.shape[1]):
        raise InputError(
            f"it has {len(lengths)} lengths, but its points have "
            f"{counted(points.shape[1], 'coordinate')}."
        )
    if not (item.marginal or item.formulas):
        return None
    matrix = correlation_of(points, table.correlation, lengths)
    nearest = np.median((matrix - np.eye(len(matrix))).max(axis=1))
    size = " by ".join(f"{each:.6g}" for each in np.ptp(points, axis=0) if each) or "0"
    line = (
        f"{item.group}: a field of {counted(len(points), 'point')} that span {size}, with "
        f"{table.correlation} correlation over a length of "
        f"{' by '.join(f'{each:g}' for each in lengths)} ({nearest:.3g} between neighbours)"
    )
    return Gaussian(tuple(places), matrix, [line])
