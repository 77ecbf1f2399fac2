"""What Python gets of a campaign."""

import html
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import astuple, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.report.design_values import DesignValues
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.other_designs import TradeOff
from pfgp_hpc.report.predicted import Sample, sample_of
from pfgp_hpc.report.progress import Progress
from pfgp_hpc.report.summary import Summary, summarise
from pfgp_hpc.report.what_to_change import Sensitivity
from pfgp_hpc.result_audit import Audit, Source
from pfgp_hpc.store import Record

_HISTORY = [("evaluations", "i8"), ("estimate", "f8"), ("lower", "f8"), ("upper", "f8")]
_COSTS = [("cost", "f8"), ("least_cost", "f8")]
# Of more conditions, only the most probable have design points.
_MOST_CONDITIONS = 32


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Summary):
    """The figures of `pfgp status --json`, and the simulations. Print it for the words."""

    audit: Audit  # type: ignore[assignment]
    names: list[str] = field(repr=False)  # (D,) of the inputs
    inputs: Array = field(repr=False)  # (n, D), the finished runs in physical units
    outputs: Array = field(repr=False)  # (n, m), NaN where the model crashed
    # By each output's name, if they have any: its columns of `outputs`, (n,) or (n, size).
    named_outputs: dict[str, Array] = field(repr=False)
    # By the number of each cheaper level, its `inputs` and `outputs`.
    cheaper_runs: dict[int, tuple[Array, Array]] = field(repr=False)
    # A row an iteration, with the fields evaluations, estimate, lower and upper; and for a design,
    # cost and least_cost.
    history: NDArray[np.void] = field(repr=False)
    _record: Record = field(repr=False)
    _summary: Summary = field(repr=False)

    @classmethod
    def of(cls, record: Record, source: Source) -> Self:
        runs, space, summary = record.evaluations, record.job.space(), summarise(record)
        outputs, names = runs.output[~runs.pending], record.job.output_names
        figures: dict[str, Any] = vars(summary) | {"audit": Audit(summary.audit, record, source)}
        result = cls(
            **figures,
            names=list(record.names),
            inputs=space.with_text(runs.input[~runs.pending]),
            outputs=outputs,
            named_outputs={
                name: outputs[:, slice(columns.start, columns.stop) if size else columns.start]
                for (name, size), columns in zip(names, names.columns.values(), strict=True)
                if columns.stop <= outputs.shape[1]
            },
            cheaper_runs={
                level: (space.with_text(own.input[~own.pending]), own.output[~own.pending])
                for level, own in record.cheaper.items()
            },
            history=_history(record),
            _record=record,
            _summary=summary,
        )
        result.audit.on_finish = result._take_up
        return result

    def to_dict(self) -> dict[str, Any]:
        return self._summary.to_dict()

    @cached_property
    def sensitivities(self) -> dict[str, Sensitivity]:
        """By each random input's name. They take some seconds to work out, and no simulation."""
        with (findings := Findings(self._record)).threads():
            return findings.sensitivities

    @cached_property
    def design_points(self) -> dict[str, list[DesignValues]]:
        """By each condition's name, the most probable region first. They take some seconds too."""
        with (findings := Findings(self._record)).threads():
            names = findings.job.failure.names
            leading = np.argsort(-findings.probabilities, kind="stable")[:_MOST_CONDITIONS]
            return {names[k]: findings.design_values(k) for k in sorted(leading.tolist())}

    @cached_property
    def trade_off(self) -> list[TradeOff]:
        """The cheapest designs for targets up to 100 times higher and lower, by the surrogate."""
        with (findings := Findings(self._record)).threads():
            return findings.other_designs.trade_off if findings.other_designs else []

    def at_design(self, values: Mapping[str, float]) -> dict[str, Interval]:
        """By each check's name, the surrogate's probability with these values of the variables."""
        with (findings := Findings(self._record)).threads():
            if not findings.other_designs:
                raise InputError("There is no design yet. It takes a job with a [design] table.")
            return findings.other_designs.probabilities(values)

    def sample(self, n: int = 10_000) -> Sample:
        """Weighted inputs with predicted outputs, for means of your own, such as a loss."""
        with (findings := Findings(self._record)).threads():
            return sample_of(findings, int(n))

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        figures: str | os.PathLike[str] | None = None,
        format: str | Sequence[str] = "png",
        force: bool = False,
        progress: bool = False,
    ) -> Path:
        """Write the page, as `pfgp report` does: by default beside the campaign file, or here."""
        from pfgp_hpc.report.page import write_report  # loads matplotlib

        with Progress() if progress else nullcontext() as shown:
            return write_report(
                self._record,
                Path(path) if path else (self._record.path or Path("report")).with_suffix(".html"),
                figures=Path(figures) if figures else None,
                formats=[format] if isinstance(format, str) else format,
                force=force,
                show=shown.show if shown else lambda _: None,
            )

    def _repr_html_(self) -> str:
        """For a notebook."""
        return f"<pre>{html.escape(str(self))}</pre>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For IPython."""
        printer.text(str(self))

    def _take_up(self, record: Record, source: Source) -> None:
        """An audit adds runs, and may take the verdict away."""
        vars(self).update(vars(self.of(record, source)))
        self.audit.on_finish = self._take_up


def _history(record: Record) -> NDArray[np.void]:
    rows = []
    for row in record.current_history:
        choice = row.assessment.design
        costs = (choice.cost, choice.least_cost) if choice else ()
        rows.append((row.evaluations, *astuple(row.assessment.interval), *costs))
    return np.array(rows, _HISTORY + _COSTS if record.job.designs else _HISTORY)
