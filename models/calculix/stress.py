"""CalculiX prints the six components of stress, and the strip is judged by von Mises's."""

from pathlib import Path

import numpy as np

POINTS = 80


def von_mises(folder: Path, step: int = 1) -> np.ndarray:
    """(80,): in Pa, at each integration point, from the clamped end to the tip."""
    (results,) = folder.glob("*.dat")
    rows = results.read_text().split(" stresses ")[step].splitlines()[1:]
    xx, yy, zz, xy, xz, yz = np.loadtxt(rows[: POINTS + 1], usecols=range(2, 8), unpack=True)
    normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
    return np.sqrt(normal + 3 * (xy**2 + xz**2 + yz**2))


def in_second_step(folder: Path) -> np.ndarray:
    return von_mises(folder, step=2)
