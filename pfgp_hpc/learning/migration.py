"""What it takes to go on with a campaign of format 1: its states, and its `qmc` sequence."""

import numpy as np

from pfgp_hpc.core import Array, Json

# The names of the first numbers in a fit's vector. The logarithms of the length scales follow.
_PARAMETERS = (
    *("log_variance", "log_linear", "log_quadratic", "log_nugget"),
    *("bend", "unbounded_blend", "bounded_blend"),
)


class ScipyNet:
    """The `DigitalNet` of format 1, which came from SciPy."""

    def __init__(self, dimension: int, rng: np.random.Generator, *, replicates: int) -> None:
        from scipy.stats import qmc  # Slow to load, and plain Monte Carlo does without it.

        self._engines = [qmc.Sobol(dimension, bits=32, rng=rng) for _ in range(replicates)]

    def uniforms(self, start: int, stop: int) -> Array:
        power = (stop // len(self._engines) - 1).bit_length()
        points = np.stack([engine.reset().random_base2(power) for engine in self._engines], axis=1)
        return points.reshape(-1, points.shape[2])[start:stop] + 0.5**33


def upgraded(state: Json) -> Json:
    """The JSON of an `ActiveState` in today's spelling. A continued campaign has both kinds."""
    if "trails" not in state:
        return state
    met = state.get("met")
    return {
        "rows": state["rows"],
        "pending": state["pending"],
        "surrogates": [
            {"gaussian-process": _gaussian_process(each)} for each in state["surrogates"]
        ],
        "histories": [[_checkpoint(*mark) for mark in trail] for trail in state["trails"]],
        "confirmation": met and {"stop": met["stop"], "explored": met["probes"]},
    }


def _gaussian_process(state: Json) -> Json:
    def named(vector: list[float]) -> Json:
        single = dict(zip(_PARAMETERS, vector, strict=False))
        return single | {"log_lengths": vector[len(_PARAMETERS) :]}

    chosen = dict(state["hyperparameters"])
    chosen["transform"] = chosen.pop("warp")
    fits = [fit | {"parameters": named(fit["parameters"])} for fit in state["fits"]]
    return state | {"hyperparameters": chosen, "fits": fits}


def _checkpoint(runs: int, estimate: float, lower: float, upper: float) -> Json:
    return {"runs": runs, "interval": {"estimate": estimate, "lower": lower, "upper": upper}}
