"""Read a random field's points from a mesh, or from a table of coordinates."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.coordinates import read_coordinates
from pfgp_hpc.text import counted, located, parse_number, quote, read_text

MAX_MESH_BYTES = 5_000_000
_MESHIO_FORMATS = {".msh": "gmsh", ".vtk": "vtk", ".vtu": "vtu"}
_A_TABLE = "A table with the columns x, y and z, and a row for each point, will do as well."


class Mesh(NamedTuple):
    nodes: Array  # (m, k)
    elements: Array  # (e, k): the mean of each one's nodes


def read_points(path: Path, at: str | None, count: int | None) -> Array:
    """(m, k), in the file's order. Of a mesh, they are `at` its "nodes" or its "elements"."""
    if path.suffix.lower() == ".inp":
        mesh = _of_deck(path)
    elif kind := _MESHIO_FORMATS.get(path.suffix.lower()):
        mesh = _by_meshio(path, kind)
    else:
        return read_coordinates(path, MAX_MESH_BYTES)
    found = mesh._asdict()
    fitting = [at] if at else [key for key, each in found.items() if len(each) == count]
    if not (fitting or len(mesh.elements)):
        fitting = ["nodes"]
    with located(str(path)):
        if len(fitting) != 1:
            raise InputError(
                f"it has {counted(len(mesh.nodes), 'node')} and "
                f"{counted(len(mesh.elements), 'element')}. Say where the field's values are: "
                'at = "nodes", or at = "elements".'
            )
        if not (len(points := found[fitting[0]]) and np.isfinite(points).all()):
            raise InputError(f"it has no {fitting[0]}, or some have no coordinates. {_A_TABLE}")
    return np.asarray(points, dtype=float)


def _of_deck(path: Path) -> Mesh:
    """Of Abaqus or CalculiX. meshio would keep only the last block of nodes, and say nothing."""
    nodes, elements = dict[int, list[float]](), list[list[int]]()
    keyword, goes_on = "", False
    for number, line in enumerate(
        read_text(path, what="mesh", limit=MAX_MESH_BYTES).split("\n"), 1
    ):
        cells = [cell.strip() for cell in line.strip().rstrip(",").split(",")]
        try:
            if cells[0].startswith("**") or not any(cells):
                continue
            if cells[0].startswith("*"):
                keyword, goes_on = _keyword(cells), False
            elif keyword == "*NODE":
                _add_node(nodes, cells)
            elif keyword == "*ELEMENT":
                own = [*map(int, cells)]
                elements.append(elements.pop() + own if goes_on else own[1:])
                goes_on = line.rstrip().endswith(",")
        except ValueError as error:
            cause = error if isinstance(error, InputError) else f"{quote(line)} cannot be read."
            raise InputError(f"{path}: line {number}: {cause}") from None
    if len({len(each) for each in elements}) > 1 or not all(elements):
        raise InputError(f"{path}: its elements have different numbers of nodes. {_A_TABLE}")
    for node in (k for each in elements for k in each if k not in nodes):
        raise InputError(f"{path}: an element has the node {node}, which the file lacks.")
    centres = [np.mean([nodes[k] for k in each], axis=0) for each in elements]
    return Mesh(np.array([*nodes.values()]), np.array(centres))


def _keyword(cells: list[str]) -> str:
    keyword, *options = (cell.upper().replace(" ", "") for cell in cells)
    is_elsewhere = any(each.startswith(("INPUT=", "SYSTEM=C", "SYSTEM=S")) for each in options)
    if keyword in ("*INCLUDE", "*NGEN", "*NFILL", "*NCOPY", "*ELGEN", "*ELCOPY", "*SYSTEM") or (
        keyword in ("*NODE", "*ELEMENT") and is_elsewhere
    ):
        raise InputError(
            f"{quote(','.join(cells))} may add or move nodes. Name a file that lists them all."
        )
    return keyword


def _add_node(nodes: dict[int, list[float]], cells: list[str]) -> None:
    if (label := int(cells[0])) in nodes:
        raise InputError(f"node {label} is there twice. Name a file with the field's part alone.")
    nodes[label] = [parse_number(cell or "0") for cell in [*cells[1:], "", "", ""][:3]]


def _by_meshio(path: Path, kind: str) -> Mesh:
    import meshio  # Few jobs need it.

    if not path.is_file() or path.stat().st_size > MAX_MESH_BYTES:
        read_text(path, what="mesh", limit=MAX_MESH_BYTES)  # for its refusal
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as complaints:
            mesh = getattr(meshio, kind).read(path)
        if "not closed" in complaints.getvalue():
            raise ValueError("it is cut short")
        # Blocks of a lower dimension are the boundary.
        highest = max((block.dim for block in mesh.cells), default=0)
        centres = [
            mesh.points[each.data].mean(axis=1) for each in mesh.cells if each.dim == highest
        ]
        return Mesh(mesh.points, np.vstack([mesh.points[:0], *centres]))
    except Exception as error:  # Its readers raise whatever a damaged file happens to cause.
        cause = quote(str(error)) if str(error) else "it is not in the format that its name says"
        raise InputError(f"{path} cannot be read as a mesh: {cause}. {_A_TABLE}") from None
