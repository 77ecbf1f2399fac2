"""A steel rod in tension. `pfgp serve rod.py:utilisation` makes it a model server."""

import math


def utilisation(load: float, diameter: float, strength: float) -> float:
    """Stress over strength, from kN, mm and MPa. The rod yields above 1."""
    area = math.pi * diameter**2 / 4
    return 1000 * load / area / strength
