"""The methods that need no surrogate: Monte Carlo, and running every combination."""
