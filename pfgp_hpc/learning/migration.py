"""What it takes to go on with a campaign of format 1 or 2: its states, and a `qmc` sequence."""

from typing import Any

import numpy as np

from pfgp_hpc.core import Array, Json

# The names of the first numbers in a fit's vector. The logarithms of the length scales follow.
_PARAMETERS = (
    *("log_variance", "log_linear", "log_quadratic", "log_nugget"),
    *("bend", "unbounded_blend", "bounded_blend"),
)
_NEW_NAMES = {"guided": "multi_fidelity", "guides": "covariates", "guide": "covariate_variance"}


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
    """The JSON of a `State` in today's spelling. A continued campaign has several kinds."""
    if "trails" in state:
        state = _from_format_1(state)
    return _from_format_2(state) if "histories" in state else state


def _from_format_2(state: Json) -> Json:
    """It had the job's own event at the top, and a curve's others each as a whole state."""
    others = state.get("events", {})
    return _model(state) | {
        "thresholds": {name: _model(each) for name, each in others.items() if each["surrogates"]},
        "memories": {name: _memory(each) for name, each in ({"": state} | others).items()},
    }


def _model(state: Json) -> Json:
    keys = "rows", "pending", "order", "surrogates", "guided", "levels"
    return _renamed({key: state[key] for key in keys if key in state})


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_NEW_NAMES.get(key, key): _renamed(each) for key, each in value.items()}
    return [*map(_renamed, value)] if isinstance(value, list) else value


def _memory(state: Json) -> Json:
    """Its runs have no ids. So draws that were not yet tallied only train the surrogates."""
    rules = {
        "exploration": state["confirmation"],
        "sampling": state.get("sampling", {}) | {"draws": []},
        "sequential-test": state.get("test", {}) | {"draws": []},
    }
    return {
        "histories": state["histories"],
        "densities": state.get("densities", []),
        "rules": rules,
    }


def _from_format_1(state: Json) -> Json:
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
