"""Reliability-based design optimisation, on the surrogates."""
