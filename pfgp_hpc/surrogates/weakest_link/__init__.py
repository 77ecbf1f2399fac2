"""An output that the worst point of a random field decides."""
