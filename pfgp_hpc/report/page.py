"""One self-contained HTML page about a campaign, from its record alone."""

import hashlib
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.report import job_text, wording
from pfgp_hpc.report.check import describe_failure
from pfgp_hpc.report.figures import (
    agreement,
    asked,
    chances,
    course,
    designs,
    drivers,
    input_space,
    life,
    vectors,
)
from pfgp_hpc.report.figures import basis as basis_figures
from pfgp_hpc.report.figures.canvas import Chart, styled
from pfgp_hpc.report.figures.data import sheet_of
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.sheets import asked as answer_sheets
from pfgp_hpc.report.sheets import basis, runs
from pfgp_hpc.report.sheets import designs as design_sheets
from pfgp_hpc.report.sheets import drivers as driver_sheets
from pfgp_hpc.report.sheets.sheet import Sheet
from pfgp_hpc.report.stop_reason import tolerance
from pfgp_hpc.report.summary import is_only_a_bound
from pfgp_hpc.store import Record, is_hdf5, read_record
from pfgp_hpc.user_data import check_replaceable, note_written

DRAWN_FORMATS, DATA_FORMATS = ("png", "pdf", "svg"), ("csv", "json")
# The template's name for each group of figures and of tables, and what makes it.
_CHARTS = {
    "dependence": basis_figures.dependence,
    "fields": basis_figures.fields,
    "updated": basis_figures.updated,
    "region": designs.region,
    "trade_off": designs.trade_off,
    "costs": designs.costs,
    "life": life.life,
    "curve": asked.curve,
    "convergence": course.convergence,
    "chances": chances.chances,
    "views": input_space.views,
    "ranking": drivers.ranking,
    "failing_inputs": drivers.failing_inputs,
    "places": vectors.places,
    "thresholds": drivers.thresholds,
    "predictions": drivers.predictions,
    "agreement": agreement.agreement,
    "audit": course.audit,
    "timeline": course.timeline,
}
_SHEETS = {
    "checks": answer_sheets.checks,
    "design": design_sheets.variables,
    "trade_off": design_sheets.trade_off,
    "life": answer_sheets.life,
    "lives_of_the_curve": answer_sheets.lives_of_the_curve,
    "curve": answer_sheets.curve,
    "inputs": basis.inputs,
    "design_points": driver_sheets.design_points,
    "changes": driver_sheets.what_to_change,
    "likeliest": driver_sheets.likeliest_failures,
    "levels": runs.levels,
    "crashed": runs.crashed_runs,
    "sessions": runs.sessions,
}


def write_report(
    record: Record,
    output: Path,
    *,
    figures: Path | None = None,
    formats: Sequence[str] = ("png",),
    force: bool = False,
    show: Callable[[str], None] = lambda _: None,
) -> Path:
    """Write the page to `output` and, into any folder `figures`, its parts in these `formats`.

    `show` is told what is being made.
    """
    _check_figures(figures, formats)
    _check_target(output, force)
    if output.suffix.lower() == ".pdf":
        raise InputError(f"The report is a web page. Name it {output.stem}.html, and print that.")
    show("Rebuilding the surrogate, and drawing the figures (1 of 3)")
    findings = Findings(record)
    with styled(), findings.threads():
        charts = {group: list(draw(findings)) for group, draw in _CHARTS.items()}
        show("Working out the design points and the tables (2 of 3)")
        sheets = {group: list(make(findings)) for group, make in _SHEETS.items()}
        files = {}
        if figures:
            files = dict(
                _files(figures, formats, [*chain(*charts.values())], [*chain(*sheets.values())])
            )
        for path in files:
            _check_target(path, force)
        show("Writing the page (3 of 3)")
        _write(output, _render(findings, charts, sheets).encode())
        for path, part in files.items():
            _write(path, part.file(path.suffix[1:]))
    return output


def _files(
    folder: Path, formats: Sequence[str], charts: list[Chart], sheets: list[Sheet]
) -> Iterator[tuple[Path, Chart | Sheet]]:
    for each in formats:
        parts = charts if each in DRAWN_FORMATS else [*sheets, *map(sheet_of, charts)]
        yield from ((folder / f"{part.name}.{each}", part) for part in parts)


def _check_figures(figures: Path | None, formats: Sequence[str]) -> None:
    for each in set(formats) - {*DRAWN_FORMATS, *DATA_FORMATS}:
        raise InputError(
            f"A format is one of {', '.join(DRAWN_FORMATS + DATA_FORMATS)}, not {each!r}."
        )
    if figures:
        with _writing(figures):
            if figures.exists() and not figures.is_dir():
                raise InputError(f"{figures} is a file. Name a folder for the figures.")


def _check_target(path: Path, force: bool) -> None:
    with _writing(path):
        if is_hdf5(path):
            raise InputError(f"The report would overwrite {path}. Name a new .html file.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the page, such as {path / 'report.html'}.")
        if not force:
            check_replaceable(path)


def _render(
    findings: Findings, charts: dict[str, list[Chart]], sheets: dict[str, list[Sheet]]
) -> str:
    environment = Environment(
        loader=PackageLoader("pfgp_hpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["code"] = _with_code
    record = findings.record
    return environment.get_template("page.html").render(
        findings=findings,
        record=record,
        job=findings.job,
        summary=findings.summary,
        charts=charts,
        sheets=sheets,
        wording=wording,
        job_text=job_text,
        reasons=runs.reasons(record),
        failure=list(describe_failure(findings.job)),
        digest=_digest(record),
        tolerance=tolerance(findings.job),
        is_bound=is_only_a_bound(findings.record),
        written=wording.moment(time.time()),
        version=pfgp_hpc.__version__,
    )


def _digest(record: Record) -> str:
    """The SHA-256 of the campaign file, unless that has changed since `record` was read."""

    def facts(own: Record) -> tuple[Any, ...]:
        return own.starts, own.values, len(own.history), own.evaluations.status.tolist()

    if record.path:
        with suppress(OSError, InputError), record.path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            if facts(read_record(record.path)) == facts(record):
                return digest
    return ""


def _printable(value: Any) -> Any:
    is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
    return wording.printable(value.replace("\r\n", "\n")) if is_plain_text else value


def _with_code(sentence: str) -> Markup:
    """Set the commands that a sentence names, such as `pfgp audit`, as code."""
    text = str(escape(wording.printable(sentence)))
    return Markup(re.sub(r"`(pfgp \w+)`", r"<code>\1</code>", text))


def _write(path: Path, content: bytes) -> None:
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    note_written(path)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
