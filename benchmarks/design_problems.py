"""Design problems that are drawn at random, and the true probabilities of any design.

Those use nothing of the package: SciPy's distributions, and importance sampling on the model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.formulas import model_of
from benchmarks.problem_files import Problem

_WIDTHS = np.array([1.0, 1.7, 2.6])
_CENTRES = 128


def true_probabilities(problem: Problem, design: dict[str, float]) -> list[tuple[float, float]]:
    """Each target, with the probability that it is about. That is good to about 1%."""
    settings = problem.settings
    if "checks" not in settings:
        worst = _margins(problem, design, lambda outputs: outputs.min(axis=0))
        return [(settings["stop"]["target"], _probability(*worst))]
    return [
        (
            each.get("target") or settings["stop"]["target"],
            _probability(*_margins(problem, design, lambda outputs, k=each["output"]: outputs[k])),
        )
        for each in settings["checks"]
    ]


def _margins(
    problem: Problem, design: dict[str, float], pick: Callable[[np.ndarray], np.ndarray]
) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """A function of independent normals (n, d) that is below 0 at a failure, and d."""
    tables = [
        {
            key: design.get(each, each) if isinstance(each, str) else each
            for key, each in own.items()
        }
        for own in problem.inputs
    ]
    random = [k for k, each in enumerate(tables) if "distribution" in each]
    correlation = np.eye(len(random))
    for *names, rho in problem.settings.get("correlation", {}).get("pairs", ()):
        i, j = (random.index(int(name[1:]) - 1) for name in names)
        correlation[i, j] = correlation[j, i] = rho  # Those inputs are normal.

    def margins(points: np.ndarray) -> np.ndarray:
        scores = iter(np.linalg.cholesky(correlation) @ points.T)
        x = [
            _values(each, next(scores)) if k in random else np.full(len(points), each["value"])
            for k, each in enumerate(tables)
        ]
        with np.errstate(all="ignore"):
            return pick(np.array(problem.model(np.array(x))))

    return margins, len(random)


def _values(table: dict[str, Any], scores: np.ndarray) -> np.ndarray:
    if table["distribution"] == "weibull":
        return table["scale"] * (-special.log_ndtr(-scores)) ** (1 / table["shape"])
    mean = table["mean"]
    std = table.get("std") or table["cov"] * mean
    if table["distribution"] == "lognormal":
        variance = np.log1p((std / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * scores - variance / 2)
    if table["distribution"] == "gumbel":
        return mean - std * 6**0.5 / np.pi * (np.euler_gamma + np.log(-special.log_ndtr(scores)))
    return mean + std * scores


def _normals(dimension: int, power: int) -> np.ndarray:
    return special.ndtri(stats.qmc.Sobol(dimension, rng=power).random_base2(power).clip(1e-15))


def _wide(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d) that reach far into the tails, and their weights (n,)."""
    points = np.vstack([width * _normals(dimension, 15) for width in _WIDTHS])
    return points, np.exp(-_log_wide(points)) / len(points)


def _log_wide(points: np.ndarray) -> np.ndarray:
    """Of their density over the inputs'."""
    squares = (points**2).sum(axis=1, keepdims=True)
    terms = squares * (1 - _WIDTHS**-2) / 2 - points.shape[1] * np.log(_WIDTHS)
    return special.logsumexp(terms, axis=1) - np.log(len(_WIDTHS))


def _probability(margins: Callable[[np.ndarray], np.ndarray], dimension: int) -> float:
    """On the wide points, and on as many again around each of some that fail."""
    wide, weights = _wide(dimension)
    if not (odds := weights * (margins(wide) < 0)).any():
        return 0.0
    rng = np.random.default_rng(0)
    centres = wide[rng.choice(len(wide), _CENTRES, p=odds / odds.sum())]
    normals = _normals(dimension, 18)
    points = np.vstack([wide, normals + np.repeat(centres, len(normals) // _CENTRES, axis=0)])
    points = points[margins(points) < 0]
    near = special.logsumexp(points @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
    counts = len(normals) / _CENTRES * np.exp(near) + len(wide) * np.exp(_log_wide(points))
    return float((1 / counts).sum())


def _power_law(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    strength = " * ".join(f"{x}**{rng.choice([0.5, 1, 1, 2])}" for x in sizes)
    load = " + ".join(f"{rng.uniform(0.3, 1):.2f} * {x}" for x in others[1:])
    return f"({load}) / ({others[0]} * {strength})"


def _quadratic(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    terms = [f"{rng.uniform(0.3, 1):.2f} * {x}" for x in others]
    terms += [f"{-rng.uniform(0.2, 1):.2f} * {x}" for x in sizes]
    pairs = rng.choice([*sizes, *others], (4, 2))
    return " + ".join([*terms, *(f"{rng.normal(0, 0.08):.3f} * {x} * {y}" for x, y in pairs)])


def _wavy(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    waves = (f"0.25 * np.sin({rng.uniform(2, 5):.2f} * {x})" for x in sizes[:2])
    return " + ".join([_quadratic(rng, sizes, others), *waves])


def _two_modes(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    first = _power_law(rng, sizes[:1], others)
    return f"np.maximum({first}, {_power_law(rng, sizes[1:2], others[::-1])})"


def _island(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    """A tuned design: a small region of cheap ones that relieves the load."""
    distance = " + ".join(f"({x} - {rng.uniform(1.15, 1.9):.2f})**2" for x in sizes[:2])
    relief = f"0.8 * np.exp(-({distance}) / {rng.uniform(0.18, 0.35) ** 2:.3f})"
    return f"{_power_law(rng, sizes, others)} * (1 - {relief})"


def _amplified(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    """A beam-column, whose moment grows as the load nears the buckling load."""
    ratio = f"np.tanh({rng.uniform(0.3, 0.8):.2f} * {others[-1]} / {sizes[0]}**2)"
    return f"{_power_law(rng, sizes, others)} / (1.05 - {ratio})"


def _fatigue(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    """Damage, as a high power of a stress."""
    return f"({_power_law(rng, sizes, others)})**{rng.choice([3, 4, 5])}"


def _self_weight(rng: np.random.Generator, sizes: list[str], others: list[str]) -> str:
    """A greater size also adds to the load."""
    weight = f"{rng.uniform(0.05, 0.15):.2f} * ({' + '.join(sizes)})**2 / {sizes[0]}"
    return f"np.sqrt(({_power_law(rng, sizes, others)})**2 + ({weight} * {others[0]})**2 / 25)"


_KINDS = _power_law, _quadratic, _wavy, _two_modes, _island
# No default was chosen with these in sight.
_UNSEEN_KINDS = (*_KINDS, _amplified, _fatigue, _self_weight)


def design_problem(series: int, name: str) -> Problem:
    """Each threshold is set so that some design within the bounds meets its target."""
    rng, kinds = np.random.default_rng([series, int(name)]), _UNSEEN_KINDS if series else _KINDS
    kind = kinds[int(name) % len(kinds)]
    count = 2 if kind is _island else int(rng.integers(2, 5))
    variables: dict[str, Any] = {f"d{k}": [1, 3] for k in range(1, count + 1)}
    inputs = [_size(rng, each) for each in variables]
    inputs += [
        {"distribution": law, "mean": 1, "cov": round(rng.uniform(0.04, 0.16), 3)}
        for law in ["lognormal", *rng.choice(["gumbel", "lognormal"], rng.integers(1, 4)).tolist()]
    ]
    names = [f"x{k}" for k in range(1, len(inputs) + 1)]
    feasible = dict(zip(variables, rng.uniform(1.8, 2.6, count).tolist(), strict=True))
    if rng.random() < 0.25:
        variables["d1"] = {"values": [1, 1.2, 1.4, 1.6, 1.8, 2, 2.25, 2.5, 3]}
        feasible["d1"] = 2.25
    target = float(f"{10 ** -min(rng.uniform(2, 6.7), 6):.0e}")
    formulas = []
    for each in [kind, *rng.choice(np.array(kinds[:2]), 0 if kind is _island else rng.integers(3))]:
        load = each(rng, rng.permutation(names[:count]).tolist(), names[count:])
        limit = _quantile(
            Problem("", model_of(f"(-({load}),)"), inputs, np.nan), feasible, target / 3
        )
        formulas.append(f"{limit:.5g} - ({load})")
    prices = [f"{rng.uniform(0.5, 2):.2f} * {each}" for each in variables]
    settings: dict[str, Any] = {
        "design": {"variables": variables, "cost": rng.choice([" + ", " * "]).join(prices)},
        "stop": {"target": target},
        "sampling": {"batch": 8},
    }
    conditions = [{"output": k, "below": 0} for k in range(len(formulas))]
    if len(formulas) > 1 and rng.random() < 0.6:
        settings["checks"] = [{"name": f"g{k}"} | each for k, each in enumerate(conditions, 1)]
    else:
        settings["failure"] = {"any": conditions}
    formula = f"({', '.join(formulas)},)"
    label = f"{name}, {kind.__name__.strip('_').replace('_', ' ')}, {target:g}"
    return Problem(label, model_of(formula), inputs, np.nan, settings, formula)


def _size(rng: np.random.Generator, variable: str) -> dict[str, Any]:
    spread = round(rng.uniform(0.02, 0.06), 3)
    return [
        {"value": variable},
        {"distribution": "normal", "mean": variable, "std": spread},
        {"distribution": "lognormal", "mean": variable, "cov": spread},
    ][rng.integers(3)]


def _quantile(problem: Problem, design: dict[str, float], level: float) -> float:
    """What the negative of its one output exceeds with that probability."""
    margins, dimension = _margins(problem, design, lambda outputs: outputs[0])
    points, weights = _wide(dimension)
    order = np.argsort(values := margins(points))
    return -float(values[order][np.searchsorted(np.cumsum(weights[order]), level)])
