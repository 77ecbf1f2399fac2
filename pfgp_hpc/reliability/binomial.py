"""Confidence bounds that assume nothing about the model."""

from scipy.special import betaincinv


def lower_bound(hits: int, trials: int, alpha: float) -> float:
    """Clopper and Pearson's one-sided bound: it is above the truth with chance at most alpha."""
    return float(betaincinv(hits, trials - hits + 1, alpha)) if hits else 0.0


def upper_bound(hits: int, trials: int, alpha: float) -> float:
    """Clopper and Pearson's one-sided bound: it is below the truth with chance at most alpha."""
    return float(betaincinv(hits + 1, trials - hits, 1 - alpha)) if hits < trials else 1.0
