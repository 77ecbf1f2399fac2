"""The Gaussian process (Kriging) surrogate."""
