"""Ordinal regression: the whole distribution of a stochastic model's output, at each point."""
