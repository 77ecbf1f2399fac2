"""The probability that a run fails, for a model that gives another output at each run."""
