"""What drives failure: the likeliest inputs, the design points, and what to change."""

from collections.abc import Iterator

import numpy as np

from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.moving import stated_moments
from pfgp_hpc.report.design_values import DesignValues, of_a_group
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.sheets.basis import value_of
from pfgp_hpc.report.sheets.sheet import Cell, Sheet, number
from pfgp_hpc.report.wording import named

_INPUTS_SHOWN, _OF_MANY = 50, 15
_REGIONS, _FAILURES = 4, 3
_OF_A_CONDITION = 2  # regions, side by side


def likeliest_failures(findings: Findings) -> Iterator[Sheet]:
    """The design points, and the simulations that failed nearest to the medians."""
    space, found = findings.space, findings.design_points[:_REGIONS]
    runs = findings.likeliest_failures[: 1 if found else _FAILURES]
    if not found and not len(runs):
        return
    points = np.vstack(
        [np.zeros(space.dimension), *(p.point for p in found), *findings.evidence.points[runs]]
    )
    # To a thousandth of a deviation: the rest is the search's noise, such as 1e-17 for 0.
    values = space.at_scores(space.correlate(points).round(3))[:, space.random] + 0.0
    values[len(points) - len(runs) :] = findings.values[runs]
    header = ["Input", "Median"]
    header += [f"Region {n + 1}" if len(found) > 1 else "Most likely" for n in range(len(found))]
    header += [f"Simulation {row}" for row in findings.rows[runs]]
    rows, shown = list[list[Cell]](), _shown(findings)
    for index in shown:
        item = findings.inputs[index]
        rows.append([named(item.name, item.unit), *(value_of(v, item) for v in values[:, index])])
    rows.append(["Distance", *(number(length, ".2f") for length in np.linalg.norm(points, axis=1))])
    caption = (
        "Distance is from the medians, in standard deviations after a transformation to "
        "independent normal inputs: the nearer, the more likely."
    )
    if len(found) > 1:
        shares = [_share(each.share) for each in found]
        rows.append(["Share of the probability", "", *shares, *[""] * len(runs)])
        caption += " Each region is given by its nearest failing point, its design point."
    elif found and found[0].point.any():
        caption += " The most likely failing point is the nearest one, the design point."
    elif found:
        caption += " Here the medians themselves are predicted to fail."
    if len(runs):
        caption += " Simulations are the nearest that did fail, numbered from 0 as in the file."
    if space.dimension > _INPUTS_SHOWN:
        caption += f" Of {space.dimension:,} inputs, these {len(shown)} matter most."
    if found and len(runs):
        caption += " The other points are the surrogate's predictions."
    yield Sheet("likeliest", header, rows, caption=caption)


def design_points(findings: Findings) -> Iterator[Sheet]:
    """One for each condition that has any."""
    for index in findings.shown_conditions:
        if found := findings.design_values(index):
            yield _design_points(findings, index, found[:_OF_A_CONDITION])


def _design_points(findings: Findings, index: int, found: list[DesignValues]) -> Sheet:
    space, rows = findings.space, list[list[Cell]]()
    has_factors = any(item.characteristic for item in findings.inputs)
    titles = ["Design value", "Alpha", *(["Partial factor"] if has_factors else [])]
    header = ["Input", *(["Characteristic"] if has_factors else [])]
    blanks = [""] * (len(header) - 1)
    for region in range(1, len(found) + 1):
        header += [f"{title} {region}" if len(found) > 1 else title for title in titles]

    def add(name: str, first: list[Cell], figures: list[list[Cell]]) -> None:
        rows.append([name, *first, *(cell for own in figures for cell in own[: len(titles)])])

    for name, columns in space.groups.items():
        names = [findings.inputs[column].name for column in columns]
        alphas = (of_a_group([each.alpha[own] for own in names]) for each in found)
        add(f"{name}, as a whole", [*blanks], [["", number(a, "+z.2f"), ""] for a in alphas])
    weights = np.max([np.abs([*each.alpha.values()]) for each in found], axis=0)
    leading = np.argsort(-weights, kind="stable")[: len(_shown(findings))]
    for item in (findings.inputs[column] for column in leading):
        first = [value_of(item.characteristic_value, item)] if has_factors else []
        add(named(item.name, item.unit), first, [_at(each, item) for each in found])
    add("Reliability index, beta", [*blanks], [[number(e.beta, ".2f"), "", ""] for e in found])
    add("Share of the probability", [*blanks], [[_share(e.share), "", ""] for e in found])
    heading = findings.job.failure.names[index]
    return Sheet(f"design-point-{index + 1}", header, rows, heading=heading)


def _at(found: DesignValues, item: Input) -> list[Cell]:
    return [
        value_of(item.number_of(found.values[item.name]), item),
        number(found.alpha[item.name], "+z.2f"),
        number(found.partial_factors.get(item.name), ".2f"),
    ]


def what_to_change(findings: Findings) -> Iterator[Sheet]:
    found, groups, rows = findings.sensitivities, findings.space.groups, list[list[Cell]]()
    shown = [item for k in findings.order if (item := findings.inputs[k]).name in found][:_OF_MANY]
    wholes = [(name, findings.inputs[own[0]]) for name, own in groups.items() if name in found]
    for name, item in (*wholes, *((each.name, each) for each in shown)):
        own, cells = found[name], list[Cell]([""] * 4)
        if isinstance(item.marginal, Marginal) and not (own.by_mean is None or own.by_std is None):
            step = stated_moments(item.marginal)[1] / 10
            cells = [number(own.by_mean), number(own.by_std)]
            cells += [number(step * own.by_mean, "+z.3f"), number(step * own.by_std, "+z.3f")]
        title = named(name, item.unit) + (", as a whole" if name in groups else "")
        rows.append([title, number(own.influence, "+z.2f"), *cells])
    header = ["Input", "Influence factor", "Index per unit of mean", "Index per unit of std"]
    header += ["If the mean rose by 0.1 std", "If the std rose by 10%"]
    caption = (
        "How the reliability index changes with one input's mean or standard deviation (std), "
        "while the other stays as it is. The influence factor is FORM's alpha at the design point "
        "of the most probable region alone: positive for a resistance, and negative for a load. "
        "The changes are of all regions. They are the surrogate's slopes, have no interval, and "
        "hold for small changes."
    )
    if len(shown) < findings.space.dimension:
        caption += f" Of {findings.space.dimension:,} inputs, these {len(shown)} matter most."
    if rows:
        yield Sheet("what-to-change", header, rows, caption=caption)


def _shown(findings: Findings) -> list[int]:
    is_few = findings.space.dimension <= _INPUTS_SHOWN
    return findings.order[: _INPUTS_SHOWN if is_few else _OF_MANY]


def _share(share: float) -> Cell:
    return number(share, ".0%" if share >= 0.1 else ".1%" if share >= 0.001 else ".1e")
