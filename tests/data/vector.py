"""The model of the campaigns of vector.toml."""

import os


def stress(x):
    if x < -2:
        raise RuntimeError(f"no licence for {os.environ['LICENCE_KEY']}")
    return [0.5 * x, x, 2 * x]
