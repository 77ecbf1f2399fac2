"""One self-contained HTML page about a campaign, from its record alone."""

import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.report import sheets, wording
from pfgp_hpc.report.figures import agreement, asked, course, drivers, input_space, vectors
from pfgp_hpc.report.figures.canvas import Chart, styled
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.stop_reason import tolerance
from pfgp_hpc.report.summary import is_only_a_bound
from pfgp_hpc.store import Record, is_hdf5
from pfgp_hpc.user_data import check_replaceable, note_written

_FORMATS = ("png", "pdf")
# The template's name for each group of figures, and what draws it.
_GROUPS = {
    "curve": asked.curve,
    "convergence": course.convergence,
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


def write_report(
    record: Record,
    output: Path,
    *,
    figures: Path | None = None,
    figure_format: str = "png",
    force: bool = False,
) -> Path:
    """Write the page to `output`, and each figure into the folder `figures` if one is given."""
    _check_figures(figures, figure_format)
    _check_target(output, force)
    findings = Findings(record)
    with styled(), _one_thread_each(findings):
        charts = {group: list(draw(findings)) for group, draw in _GROUPS.items()}
        files = {}
        if figures:
            files = {figures / f"{c.name}.{figure_format}": c for c in chain(*charts.values())}
        for path in files:
            _check_target(path, force)
        _write(output, _render(findings, charts).encode())
        for path, chart in files.items():
            _write(path, chart.file(figure_format))
    return output


def _check_figures(figures: Path | None, figure_format: str) -> None:
    if figure_format not in _FORMATS:
        raise InputError(f"Figures can be {' or '.join(_FORMATS)}, not {figure_format!r}.")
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


def _one_thread_each(findings: Findings) -> AbstractContextManager[None]:
    """The surrogate spreads its own work over the cores, and libraries that do too slow it."""
    if not findings.has_surrogate:
        return nullcontext()
    return serial_libraries()  # loads torch


def _render(findings: Findings, charts: dict[str, list[Chart]]) -> str:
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
        tolerance=tolerance(findings.job),
        is_bound=is_only_a_bound(findings.record),
        written=sheets.moment(time.time()),
        version=pfgp_hpc.__version__,
    )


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
