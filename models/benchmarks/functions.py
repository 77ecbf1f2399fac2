"""Reliability benchmarks: each function maps inputs (n, d) in physical units to outputs (n,).

The job file of the same name holds the distributions and the threshold.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = np.array(
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
)


def sine(x: Array) -> Array:
    return np.sin(x[:, 0])


def multimodal(x: Array) -> Array:
    x1, x2 = x.T
    return (x1**2 + 4) * (x2 - 1) / 20 - np.sin(2.5 * x1) - 2


def branches(x: Array, k: float = 6) -> Array:
    """(n, 4): two parabolic and two straight limit states; `k` sets the latter's distance."""
    along, across = x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]
    bowl = 3 + 0.1 * across**2
    root = np.sqrt(2)
    return np.column_stack(
        [bowl - along / root, bowl + along / root, k / root + across, k / root - across]
    )


def four_branch(x: Array) -> Array:
    return branches(x, k=7).min(axis=1)


def four_branch_k6(x: Array) -> Array:
    return branches(x, k=6).min(axis=1)


def four_branch_rare(x: Array) -> Array:
    return 4 + four_branch_k6(x)


def ishigami(x: Array) -> Array:
    x1, x2, x3 = x.T
    return (1 + 0.1 * x3**4) * np.sin(x1) + 7 * np.sin(x2) ** 2


def hartmann(x: Array) -> Array:
    distances = (HARTMANN_STEEPNESS * (x[:, None, :] - HARTMANN_CENTRES) ** 2).sum(axis=2)
    return -(HARTMANN_DEPTHS * np.exp(-distances)).sum(axis=1)


def modified_rastrigin(x: Array) -> Array:
    return 10 - (x**2 - 5 * np.cos(2 * np.pi * x)).sum(axis=1)


def oscillator(x: Array) -> Array:
    """Three times the yield displacement, less the peak that a rectangular pulse causes."""
    mass, spring_1, spring_2, yield_displacement, force, duration = x.T
    stiffness = spring_1 + spring_2
    frequency = np.sqrt(stiffness / mass)
    return 3 * yield_displacement - np.abs(2 * force / stiffness * np.sin(frequency * duration / 2))


def truss_23bar(x: Array) -> Array:
    """The allowed deflection at mid-span, 0.12 m, less that under six loads."""
    chord_modulus, diagonal_modulus, chord_area, diagonal_area = x[:, :4].T
    loads = x[:, 4:]
    chords = loads @ np.array([36, 100, 140, 140, 100, 36]) / (chord_modulus * chord_area)
    diagonals = loads @ np.array([2, 6, 10, 10, 6, 2]) / (diagonal_modulus * diagonal_area)
    return 0.12 - chords - np.sqrt(2) * diagonals


def damped_oscillator(x: Array) -> Array:
    """The secondary spring's capacity, less its peak force when white noise shakes the base."""
    mass_p, mass_s, spring_p, spring_s, damping_p, damping_s, intensity, capacity = x.T
    omega_p, omega_s = np.sqrt(spring_p / mass_p), np.sqrt(spring_s / mass_s)
    omega, damping = (omega_p + omega_s) / 2, (damping_p + damping_s) / 2
    tuning = (omega_p - omega_s) / omega
    coupling = damping_p * damping_s * (4 * damping**2 + tuning**2) + mass_s / mass_p * damping**2
    drive = (damping_p * omega_p**3 + damping_s * omega_s**3) * omega_p / omega**4
    mean_square = np.pi * intensity / (16 * omega_s**3) * drive / coupling
    return capacity - 3 * spring_s * np.sqrt(mean_square)


def gayton_hat(x: Array) -> Array:
    x1, x2 = x.T
    return 0.5 * (x1 - 2) ** 2 - 1.5 * (x2 - 5) ** 3 - 3


def rp8(x: Array) -> Array:
    return x @ np.array([1, 2, 2, 1, -5, -5])


def rp28(x: Array) -> Array:
    return x[:, 0] * x[:, 1] - 146.14


def rp53(x: Array) -> Array:
    return -multimodal(x)


def rp54(x: Array) -> Array:
    return x.sum(axis=1) - 8.951


def rp107(x: Array) -> Array:
    return 5 * np.sqrt(10) - x.sum(axis=1)


_INPUT_COUNTS = {
    sine: 1,
    multimodal: 2,
    four_branch: 2,
    ishigami: 3,
    hartmann: 6,
    four_branch_k6: 2,
    four_branch_rare: 2,
    modified_rastrigin: 2,
    oscillator: 6,
    truss_23bar: 10,
    damped_oscillator: 8,
    gayton_hat: 2,
    rp8: 6,
    rp28: 2,
    rp53: 2,
    rp54: 20,
    rp107: 10,
}
FUNCTIONS: dict[str, Callable[[Array], Array]] = {f.__name__: f for f in _INPUT_COUNTS}
DIMENSIONS: dict[str, int] = {f.__name__: count for f, count in _INPUT_COUNTS.items()}
