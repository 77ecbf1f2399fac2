"""The cheapest design, and those for other targets."""

from collections.abc import Iterator

from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.sheets.sheet import Cell, Sheet, number, span


def variables(findings: Findings) -> Iterator[Sheet]:
    if not (findings.job.designs and (design := findings.summary.design)):
        return
    own, rows = findings.job.designs.variables, list[list[Cell]]()
    for j, (name, value) in enumerate(design.values.items()):
        kind = f"one of {len(own.catalogues[j]):,} sizes" if j in own.catalogues else "any size"
        rows.append([name, kind, span(own.lower[j], own.upper[j], ".12g"), number(value, ".12g")])
    yield Sheet("design", ["Variable", "Takes", "Bounds", "Value"], rows, 2)


def trade_off(findings: Findings) -> Iterator[Sheet]:
    if not (others := findings.other_designs):
        return
    names, rows = others.variables.names, list[list[Cell]]()
    base = next(each.cost for each in others.trade_off if each.factor == 1)
    for each in others.trade_off:
        change = (each.cost - base) / abs(base) if base and each.cost is not None else None
        rows.append(
            [
                number(each.factor, "g"),
                "none" if each.cost is None else number(each.cost, ".5g"),
                number(change, "+z.1%"),
                *(number(cost, ".5g") for cost in (each.least_cost, each.sure_cost)),
                *(number((each.values or {}).get(name), ".4g") for name in names),
            ]
        )
    header = ["Factor on every target", "Cost", "Change", "Lower bound", "Sure cost", *names]
    caption = (
        "The cheapest design that the surrogate expects to meet other targets. These keep no "
        "reserve, as the chosen one does, and no simulation has tested them. To build one, change "
        "the target and run the job again, which reuses the simulations."
    )
    yield Sheet("trade-off", header, rows, 0, caption)
