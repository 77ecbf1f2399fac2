"""Pictures of the inputs in plain characters, which `pfgp check` can show on any terminal."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc.core import Array, RandomField
from pfgp_hpc.job import Job
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.report.draws import draws, flattened, normals
from pfgp_hpc.report.wording import named

_SHADES = np.array(list(" .:-=+*#%@"))
_WIDTH, _HEIGHT = 60, 10
_PAIRS, _FIELDS, _UPDATED = 3, 2, 4
_DRAWN_NUMBERS, _MOST_DRAWS, _FEWEST_EFFECTIVE = 2_000_000, 50_000, 200


def sketches(job: Job) -> Iterator[str]:
    """Each is a title and its picture."""
    space = job.space()
    count = min(_DRAWN_NUMBERS // space.dimension, _MOST_DRAWS)
    for pair in space.dependent_pairs[:_PAIRS]:
        yield _pair(space, pair, draws(space, count))
    for field in space.fields[:_FIELDS]:
        yield _field(field, draws(space, 3)[:, field.columns])
    if job.observed:
        yield from _updated(job, space.to_physical(normals(space, count)))


def _name(space: InputSpace, column: int) -> str:
    item = space.inputs[space.random[column]]
    return named(item.name, item.unit)


def _pair(space: InputSpace, pair: tuple[int, int], values: Array) -> str:
    x, y = values[:, pair].T
    ends = [np.quantile(each, [2e-4, 1 - 2e-4]) for each in (y, x)]
    counts = np.histogram2d(y, x, (_HEIGHT, _WIDTH), ends)[0]
    title = f"{_name(space, pair[1])} against {_name(space, pair[0])}, darker where more likely"
    return _framed(title, _shaded(np.log1p(counts))[::-1], ends[1], ends[0])


def _field(field: RandomField, values: Array) -> str:
    points = flattened(field.points)
    ends = np.array([points.min(axis=0), points.max(axis=0)]).T
    axes = [np.linspace(a, b, size) for (a, b), size in zip(ends, (_WIDTH, _HEIGHT), strict=False)]
    nearest = KDTree(points).query(np.stack(np.meshgrid(*axes), axis=-1))[1]
    if points.shape[1] == 2:
        low, high = values[0].min(), values[0].max()
        title = f"A draw of {field.name}, from {low:.4g} (blank) to {high:.4g} (@)"
        return _framed(title, _shaded(values[0][nearest] - low)[::-1], *ends)
    cells, low, high = np.full((_HEIGHT, _WIDTH), " "), values.min(), values.max()
    for mark, own in zip("*o.", values, strict=True):
        rows = (high - own[nearest]) / ((high - low) or 1) * (_HEIGHT - 1)
        cells[rows.round().astype(int), np.arange(_WIDTH)] = mark
    return _framed(f"Three draws of {field.name}", cells, ends[0], np.array([low, high]))


def _updated(job: Job, inputs: Array) -> Iterator[str]:
    """By the observations of inputs. Those of outputs take runs, and so are left to the report."""
    space, log_weights = job.space(), np.zeros(len(inputs))
    known = [own for each in job.observed if (own := each.observation).of_inputs]
    for each in known:
        log_weights += each.log_likelihood(each.of_inputs(inputs)) if each.of_inputs else 0
    weights = np.exp(log_weights - log_weights.max(initial=-1e300))
    is_drawn = bool(known) and weights.sum() ** 2 > _FEWEST_EFFECTIVE * (weights @ weights)
    if is_drawn:
        scores = space.scores(inputs)
        mean, square = (np.average(scores**k, axis=0, weights=weights) for k in (1, 2))
        moves = mean**2 + (np.sqrt((square - mean**2).clip(0)) - 1) ** 2
        for column in np.sort(np.argsort(-moves, kind="stable")[:_UPDATED]).tolist():
            if moves[column] > moves.max() / 10:
                yield _before_and_after(
                    _name(space, column), inputs[:, space.random[column]], weights
                )
    if not is_drawn or len(known) < len(job.observed):
        yield "  `pfgp report` draws the inputs given all the observations, once there are runs."


def _before_and_after(name: str, values: Array, weights: Array) -> str:
    ends = np.quantile(values, [2e-4, 1 - 2e-4])
    counts = (
        np.histogram(values, _WIDTH, tuple(ends), weights=each)[0] for each in (None, weights)
    )
    before, after = ("".join(_shaded(each)) for each in counts)
    title = f"  {name}, before and after the observations of inputs"
    return "\n".join([title, f"{'before':>12} |{before}", f"{'after':>12} |{after}", _axis(ends)])


def _shaded(heights: Array) -> np.ndarray:
    return _SHADES[np.ceil(heights / (heights.max() or 1) * (len(_SHADES) - 1)).astype(int)]


def _framed(title: str, cells: np.ndarray, x: Array, y: Array) -> str:
    labels = [f"{y[1]:.4g}", *[""] * (len(cells) - 2), f"{y[0]:.4g}"]
    rows = (
        f"{label:>12} |{''.join(row)}".rstrip() for label, row in zip(labels, cells, strict=True)
    )
    return "\n".join([f"  {title}", *rows, _axis(x)])


def _axis(ends: Array) -> str:
    low, high = (f"{each:.4g}" for each in ends)
    return f"{'':13}+{'-' * _WIDTH}\n{'':14}{low}{high:>{_WIDTH - len(low)}}"
