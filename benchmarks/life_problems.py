"""Service lives and checks whose answers are known: by quadrature, or from problems/life.json."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

from benchmarks.problem_files import FOLDER, Problem, read

LIVES = read(FOLDER / "life.json")
# Of the girder in year 50, by the method of that file, each with its target.
CHECKS = {"bending": (4.105e-5, 7.2e-5), "shear": (1.932e-3, 1e-3)}

_STRENGTH, _MODEL, _LOAD = 0.12, 0.08, 0.2  # the standard deviations of their logarithms


@dataclass(frozen=True)
class Ageing:
    """It fails when load / model error exceeds strength * capacity(t). All three are lognormal."""

    capacity: Callable[[np.ndarray], np.ndarray]
    periods: int
    is_renewed: bool = True  # the load

    def curves(self) -> np.ndarray:
        """(T, 3): the instant, the annual and the cumulative probabilities."""
        margins = np.log(self.capacity(np.arange(1.0, self.periods + 1)))
        lasting = np.hypot(_STRENGTH, _MODEL)
        instant = ndtr(-margins / np.hypot(lasting, _LOAD))
        cumulative = np.maximum.accumulate(instant)
        if self.is_renewed:
            scores = np.linspace(-9, 9, 3601)
            weights = stats.norm.pdf(scores) * (scores[1] - scores[0])
            survival = log_ndtr((margins + lasting * scores[:, None]) / _LOAD).cumsum(axis=1)
            cumulative = weights @ -np.expm1(survival)
        before = np.append(0, cumulative[:-1])
        return np.column_stack([instant, (cumulative - before) / (1 - before), cumulative])

    def problem(self, name: str) -> Problem:
        def model(x: np.ndarray) -> float:
            return x[0] * self.capacity(x[3]) - x[2] / x[1]

        inputs = [*(stats.lognorm(each) for each in (_STRENGTH, _MODEL, _LOAD)), 1]
        life = {"time": "x4", "periods": self.periods, "renewed": ["x3"] if self.is_renewed else []}
        curves = self.curves()
        settings = {"failure": {"below": 0}, "life": life, "sampling": {"batch": 8}}
        return Problem(name, model, inputs, float(curves[-1, 2]), settings, life=curves.tolist())


AGEING = {
    "fatigue": Ageing(lambda t: 6 / t ** (1 / 3), 40, is_renewed=False),
    "chloride": Ageing(lambda t: 3 - 0.12 * np.sqrt(t), 75),
    "hardening": Ageing(lambda t: 2.8 - np.exp(-t / 4), 24),
    "seasons": Ageing(lambda t: 2.6 + 0.25 * np.sin(np.pi * t / 6), 36),
    "repaired": Ageing(lambda t: 2.8 - 0.03 * ((t - 1) % 20), 40),
    "worn_out": Ageing(lambda t: 2.2 - 0.045 * t, 30),
}


def as_a_history(problem: Problem) -> Problem:
    """Its last input, the time, goes, and each output becomes a vector over the periods."""
    life = {key: value for key, value in problem.settings["life"].items() if key != "time"}
    size, count = life["periods"], len(problem.settings["failure"].get("any", [0]))

    def model(x: np.ndarray) -> np.ndarray:
        return np.transpose([problem.model(np.append(x, t)) for t in range(1, size + 1)]).ravel()

    parts = [{"output": f"{k * size}:{(k + 1) * size}", "below": 0} for k in range(count)]
    settings = problem.settings | {"life": life, "failure": {"any": parts}}
    name, inputs = f"{problem.name}, as a history", problem.inputs[:-1]
    return replace(problem, name=name, model=model, inputs=inputs, settings=settings)


def girder_checks(*names: str) -> Problem:
    """Some of its checks, in year 50."""
    girder, outputs = LIVES["corroding_girder"], list(CHECKS)
    checks = [
        {"name": name, "output": outputs.index(name), "below": 0, "target": CHECKS[name][1]}
        for name in names
    ]
    truths = tuple(CHECKS[name][0] for name in names)
    inputs = [*girder.inputs[:-1], {"value": 50}]
    label, settings = " and ".join(names), {"checks": checks}
    return Problem(label, girder.model, inputs, max(truths), settings, checks=truths)
