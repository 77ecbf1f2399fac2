"""CalculiX prints the six components of stress, and the strip is judged by von Mises's."""

from pathlib import Path

import numpy as np


def von_mises(folder: Path) -> np.ndarray:
    """(80,): in Pa, at each integration point, from the clamped end to the tip."""
    rows = (folder / "beam.dat").read_text().partition(" stresses ")[2].splitlines()[1:]
    xx, yy, zz, xy, xz, yz = np.loadtxt(rows, usecols=range(2, 8), unpack=True)
    normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
    return np.sqrt(normal + 3 * (xy**2 + xz**2 + yz**2))
