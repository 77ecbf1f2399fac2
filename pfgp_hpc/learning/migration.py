"""Read the learner's states of format 1, which a continued campaign keeps beside newer ones."""

from pfgp_hpc.core import Json


def upgraded(state: Json) -> Json:
    """The JSON of an `ActiveState`, in today's spelling."""
    if "trails" not in state:
        return state
    met = state.get("met")
    return {
        "rows": state["rows"],
        "pending": state["pending"],
        "surrogates": [{"gaussian-process": each} for each in state["surrogates"]],
        "histories": [[_checkpoint(*mark) for mark in trail] for trail in state["trails"]],
        "confirmation": met
        and {"stop": met["stop"], "explored": met["probes"], "half_widths": met["reaches"]},
    }


def _checkpoint(runs: int, estimate: float, lower: float, upper: float) -> Json:
    return {"runs": runs, "interval": {"estimate": estimate, "lower": lower, "upper": upper}}
