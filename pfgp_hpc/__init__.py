"""Probability of failure with a credible interval, from few simulations."""
