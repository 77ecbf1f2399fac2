"""The `pfgp` command: arguments in, exit code out.

Each command imports what it needs as it runs, so that --help and the worker ranks start fast.
"""

import gc
import io
import json
import os
import signal
import sys
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.serve_command import serve
from pfgp_hpc.workers.mpi_launcher import STOP_SIGNALS, leave

if TYPE_CHECKING:
    from pfgp_hpc.store import Record

RESUMABLE = 75
_EXIT_CODES = {"signal": RESUMABLE, "time": RESUMABLE, "killed": RESUMABLE, "model_error": 1}
_AUDIT_SIZE = "N runs can exclude a missed region of probability about 8/N, wherever it lies."
_NO_SAMPLE = (
    "They were placed to learn from, and are no sample of the inputs: their mean, or their share\n"
    "of failures, means nothing."
)
_USE_SAMPLE = " For a weighted sample, use pfgp_hpc.load(FILE).sample(n)."

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

JobFile = Annotated[Path, Argument(metavar="JOB", help="A job file (TOML).")]
CampaignFile = Annotated[Path, Argument(metavar="FILE.h5", help="A campaign file.")]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE.h5",
        help="The campaign file. [default: JOB's name with .h5, here]",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Workers on this machine, if there is no MPI launcher. [default: 1]"),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a job setting, such as stop.abs_tol=0.005."),
]
Overwrite = Annotated[
    bool, Option("--force", help="Overwrite a file that pfgp did not write, or that was changed.")
]


class FigureFormat(StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"
    CSV = "csv"
    JSON = "json"


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a batch job's locale may lack a user's letters
            stream.reconfigure(errors="backslashreplace")
    code = 1
    try:
        app(prog_name="pfgp")
    except SystemExit as ending:
        code = int(ending.code or 0)
    except PfgpError as error:
        _print(f"Error: {error}", err=True)
        code = error.exit_code
    except MemoryError:
        _print("Error: Out of memory. What is stored is safe, and can go on with more.", err=True)
    finally:
        leave(code)
        # Slurm repeats its signals, and a late one must not change the exit code.
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        gc.freeze()  # Collecting torch's objects on the way out would take a second.
    sys.exit(code)


def _show_version(asked: bool) -> None:
    if asked:
        from pfgp_hpc import __version__

        _print(f"pfgp {__version__}")
        raise typer.Exit


@app.callback()
def pfgp(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The probability that a model fails, with an interval, from few simulations.

    To try it: `pfgp example tsunami demo`, then `pfgp run demo/jobs/tsunami.toml --workers 4`.
    """


@app.command()
def run(
    job_file: JobFile,
    output: Output = None,
    workers: Workers = None,
    overrides: Overrides = None,
    tables: Annotated[
        list[Path] | None,
        Option("--import", metavar="FILE", help="Start from past runs: a table or a campaign."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="TITLE=NAME", help="Import a column as this input or output."),
    ] = None,
    as_json: AsJson = False,
    force: Annotated[
        bool, Option("--force", help="Use the old runs even if the model's answers now differ.")
    ] = False,
) -> None:
    """Run a campaign, or resume it.

    Under mpiexec or srun, rank 0 drives and the other ranks are the workers.
    """
    interrupts = _listen()
    from pfgp_hpc.workers.pool import open_pool

    with open_pool(workers) as pool:
        if pool is None:
            return
        from pfgp_hpc.campaign.loop import run_campaign
        from pfgp_hpc.job import load_job
        from pfgp_hpc.report.progress import Progress
        from pfgp_hpc.report.summary import summarise
        from pfgp_hpc.store import Store
        from pfgp_hpc.tables import read_runs

        job = load_job(job_file, overrides or ())
        if columns and not tables:
            raise InputError("--column names a column of a table, so it needs --import.")
        imports = [
            partial(read_runs, table, columns=columns or (), any_model=force)
            for table in tables or ()
        ]
        output = output or Path(f"{job_file.stem}.h5")
        is_new, record = not os.path.lexists(output), None
        try:
            opened = Store.open(output, job, tentative=True, any_model=force)
            with opened as store, Progress() as progress:
                record = store.record
                progress.say(f"{job.title or job_file.name}: {_workers(pool.size)}, into {output}")
                for warning in pool.warnings:
                    progress.say(warning)
                _abandonable(
                    lambda: run_campaign(store, pool, interrupts, progress, imports, force=force)
                )
        except InputError:
            if is_new and record and not len(record.evaluations):
                output.unlink(missing_ok=True)
            raise
        summary = summarise(record)
        _conclude(str(summary), summary.to_dict(), as_json)
    raise typer.Exit(_EXIT_CODES.get(summary.stop_reason, 0))


@app.command()
def check(
    job_file: JobFile,
    overrides: Overrides = None,
    vary: Annotated[
        bool | None,
        Option("--vary/--no-vary", help="Move each input once. [default: if the model is quick]"),
    ] = None,
) -> None:
    """Validate a job, echo its problem, and show what the model makes of it."""
    from pfgp_hpc.campaign.job_check import check_job
    from pfgp_hpc.job import load_job
    from pfgp_hpc.report.check import describe_job, describe_job_check
    from pfgp_hpc.workers.pool import local_pool

    job = load_job(job_file, overrides or ())
    _print(describe_job(job))
    with local_pool(1) as pool:
        job_check = check_job(job, pool, vary)
    if words := describe_job_check(job_check):
        _print(words)
    if (outcome := job_check.at_medians).output is None:
        log = "".join(f"\n  {line}" for line in outcome.log.strip().splitlines()[-12:])
        ending = f"\nIts log ends:{log}" if log else ""
        raise PfgpError(f"The model crashed at the inputs' medians: {outcome.reason}{ending}")


@app.command()
def site(
    job_file: JobFile, output: Output = None, workers: Workers = None, overrides: Overrides = None
) -> None:
    """Test whether a campaign could run here, on every worker, and say how to mend what is amiss.

    Start it as you would `pfgp run`. It starts the model, and runs only model.known, if given.
    """
    from pfgp_hpc.workers.pool import open_pool

    with open_pool(workers) as pool:
        if pool is None:
            return
        from pfgp_hpc.campaign.site_check import check_site
        from pfgp_hpc.job import load_job
        from pfgp_hpc.report.site import describe_site, faults

        job = load_job(job_file, overrides or ())
        found = check_site(job, pool, output or Path(f"{job_file.stem}.h5"))
        _print(describe_site(found))
    raise typer.Exit(1 if faults(found) else 0)


@app.command(hidden=True)
def shell_functions() -> None:
    """Print what the batch scripts have in common, for them to source."""
    print(Path(__file__).with_name("batch.sh").read_text(), end="")


@app.command()
def status(file: CampaignFile, as_json: AsJson = False) -> None:
    """Say where a campaign stands, also while it runs."""
    from pfgp_hpc.report.summary import summarise

    summary = summarise(_read(file))
    _print(_json(summary.to_dict()) if as_json else str(summary))


@app.command()
def export(
    file: CampaignFile,
    table: Annotated[Path, Argument(metavar="OUT.csv", help="The table.")],
    levels: Annotated[
        bool, Option("--levels", help="Also write the cheaper levels' runs.")
    ] = False,
    curve: Annotated[
        bool, Option("--curve", help="Write the job's curve instead of the runs.")
    ] = False,
    force: Overwrite = False,
) -> None:
    """Write the finished simulations as a table that --import reads."""
    if curve:
        _export_curve(file, table, levels, force)
        return
    from pfgp_hpc.store import read_intact_runs
    from pfgp_hpc.tables import export_runs
    from pfgp_hpc.text import counted

    record = read_intact_runs(file)
    for sentence in record.damage:
        _print(f"Warning: {sentence}", err=True)
    count = export_runs(record, table, with_levels=levels, force=force)
    _print(f"Wrote {counted(count, 'simulation')} to {table}")
    if record.starts[-1]["settings"].get("sampling", {}).get("method", "surrogate") == "surrogate":
        is_stochastic = record.history and record.history[-1].assessment.is_stochastic
        _print(_NO_SAMPLE if is_stochastic else _NO_SAMPLE + _USE_SAMPLE)
    if record.cheaper and not levels:
        _print("Those are the full model's. --levels writes the cheaper levels' too.")


def _export_curve(file: Path, table: Path, levels: bool, force: bool) -> None:
    from pfgp_hpc.report.summary import summarise
    from pfgp_hpc.tables.export import export_curve

    if levels:
        raise InputError("A curve has no levels. Give either --curve or --levels.")
    record = _read(file)
    if not (asked := record.job.curve):
        raise InputError(
            f"{file} has no curve. Add a [curve] table to its job, and run that again. For the "
            "tables of a life or of checks, use `pfgp report` with --figures DIR --format csv."
        )
    summary = summarise(record)
    if not summary.curve:
        raise InputError(f"{file} has no estimate of its curve yet. Go on with `pfgp run`.")
    columns = ["estimate", "lower", "upper", *(["check", "verdict"] if summary.checks else [])]
    points = [
        [point.value, *(getattr(point, name) for name in columns)]
        for curve in [each.curve for each in summary.checks] or [summary.curve]
        for point in curve
    ]
    export_curve(asked.item.name, columns, points, table, force=force)
    _print(f"Wrote the curve to {table}")
    if summary.stop_reason not in ("tolerance", "target"):
        _print(f"Warning: {summary.why}", err=True)


@app.command()
def report(
    file: CampaignFile,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="OUT.html", help="The page. [default: FILE's name with .html]"
        ),
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Also save each figure or table in this folder.")
    ] = None,
    formats: Annotated[
        list[FigureFormat] | None,
        Option("--format", help="Of those. CSV and JSON have the tables too. [default: png]"),
    ] = None,
    force: Overwrite = False,
) -> None:
    """Write one self-contained HTML page about a campaign, also while it runs."""
    if formats and not figures:
        raise InputError("--format is for the figures and tables. Add --figures DIR.")
    record = _read(file)
    from pfgp_hpc.report.progress import Progress

    with Progress() as progress:
        progress.show("Loading the libraries")
        from pfgp_hpc.report.page import write_report

        page = write_report(
            record,
            output or file.with_suffix(".html"),
            figures=figures,
            formats=formats or ["png"],
            force=force,
            show=progress.show,
        )
    _print(f"Wrote the report to {page.absolute()}")


@app.command()
def audit(
    file: CampaignFile,
    evaluations: Annotated[
        int | None, Option(metavar="N", help=f"How many fresh simulations to spend. {_AUDIT_SIZE}")
    ] = None,
    workers: Workers = None,
    as_json: AsJson = False,
    job_file: Annotated[
        Path | None, Option("--job", metavar="JOB", help="Take the model from this job file.")
    ] = None,
    yes: Annotated[
        bool, Option("--yes", help="Start the file's model, though your own run did not write it.")
    ] = False,
) -> None:
    """Check a campaign's answer without trusting its surrogate.

    It starts the model that the file names only if your own `pfgp run` wrote it, or you agree.
    Runs under mpiexec or srun as `pfgp run` does, and resumes in the same way.
    """
    interrupts = _listen()
    from pfgp_hpc.workers.pool import open_pool

    with open_pool(workers) as pool:
        if pool is None:
            return
        if evaluations is None:
            raise InputError(f"Give the audit's size, such as --evaluations 200. {_AUDIT_SIZE}")
        from pfgp_hpc.campaign.auditing import check_audit, run_audit
        from pfgp_hpc.campaign.consent import job_with_given_model, job_with_stored_model
        from pfgp_hpc.report.progress import Progress
        from pfgp_hpc.report.summary import summarise_audit
        from pfgp_hpc.store import Store

        record = _read(file)
        check_audit(record, evaluations)
        if job_file:
            job = job_with_given_model(record, job_file)
        else:
            job = job_with_stored_model(record, yes=yes)
        with Store.open(file, None, tentative=True) as store, Progress(audit=True) as progress:
            for warning in pool.warnings:
                progress.say(warning)
            _abandonable(lambda: run_audit(store, job, pool, interrupts, progress, evaluations))
        words, figures = summarise_audit(store.record)
        _conclude(words, figures, as_json)
    raise typer.Exit(_EXIT_CODES.get(figures["stop_reason"], 0))


@app.command()
def example(
    name: Annotated[str | None, Argument(metavar="NAME", help="Leave out to list them.")] = None,
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it.")] = Path(),
) -> None:
    """Write a job that is ready to run, with its model and the batch scripts."""
    import shlex

    from pfgp_hpc.examples import example_names, write_example

    if name is None:
        _print("\n".join(example_names()))
        return
    job = write_example(name, folder)
    _print(f"Wrote {job}. To run it:\n  pfgp run {shlex.quote(str(job))} --workers 4")


app.command()(serve)


def _listen() -> Interrupts:
    """From the very start, as USR1 would otherwise kill a process that is still importing."""
    interrupts = Interrupts()
    for number in STOP_SIGNALS:
        signal.signal(number, interrupts.receive)
    return interrupts


def _abandonable(work: Callable[[], None]) -> None:
    try:
        work()
    except KeyboardInterrupt:
        _print("Abandoned the simulations under way. The next run repeats them.", err=True)


def _workers(count: int) -> str:
    return f"{count} workers" if count > 1 else "1 worker (--workers N gives more)"


def _read(file: Path) -> "Record":
    from pfgp_hpc.store import read_record

    return read_record(file)


def _conclude(words: str, figures: dict[str, Any], as_json: bool) -> None:
    _print("", err=True)
    _print(words, err=as_json)
    if as_json:
        _print(_json(figures))


def _json(figures: dict[str, Any]) -> str:
    return json.dumps(figures, indent=2, allow_nan=False)


def _print(text: str, *, err: bool = False) -> None:
    from pfgp_hpc.report.wording import printable

    print(printable(text), file=sys.stderr if err else sys.stdout, flush=True)
