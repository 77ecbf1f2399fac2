"""The arguments of `pfgp serve`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Keep(StrEnum):
    CRASHED = "crashed"
    ALL = "all"
    NONE = "none"


def serve(
    target: Annotated[
        list[str],
        Argument(
            metavar="TARGET...",
            help="FILE.py:FUNCTION; or -- and a command line, or several with --then between.",
        ),
    ],
    inputs: Annotated[
        str | None,
        Option(metavar="NAMES", help="Comma-separated, or their number. [default: the job's]"),
    ] = None,
    outputs: Annotated[
        str | None,
        Option(metavar="NAMES", help="Such as tip,stress[40], or their number. [default: 1]"),
    ] = None,
    gradient: Annotated[
        str | None,
        Option(metavar="FUNCTION", help="In the same file, the function that gives the gradient."),
    ] = None,
    python: Annotated[
        str | None,
        Option(metavar="PATH", help="The interpreter that runs the function. [default: pfgp's]"),
    ] = None,
    templates: Annotated[
        list[Path] | None,
        Option("--template", metavar="FILE", help="An input file with {{name}} fields to fill."),
    ] = None,
    copies: Annotated[
        list[Path] | None,
        Option("--copy", metavar="PATH", help="A file or folder that the program needs beside it."),
    ] = None,
    result: Annotated[
        str | None,
        Option(metavar="FILE", help="The file that it writes. [default: its standard output]"),
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option("--label", metavar="TEXT", help="Read the number that follows this text."),
    ] = None,
    reads: Annotated[
        list[str] | None,
        Option(
            "--read",
            metavar="'NAME KEY=VALUE...'",
            help="An output, and where it is: label=, column=, pattern=, json= or python=; "
            "and file=, after=, take= and early=.",
        ),
    ] = None,
    stdin: Annotated[
        str | None, Option(metavar="FILE", help="A file of the run's, as its standard input.")
    ] = None,
    keep: Annotated[
        Keep | None, Option(help="Which runs' folders stay in pfgp-runs/. [default: crashed]")
    ] = None,
    host: Annotated[
        str, Option(envvar="PFGP_HOST", metavar="ADDRESS", help="Where to listen.")
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(envvar="PORT", min=1, max=65535, metavar="N", help="To listen on.")
    ] = 4242,
) -> None:
    """Serve a Python function or an executable over UM-Bridge."""
    from pfgp_hpc.coupling.serve import serve as serve_target

    serve_target(
        target,
        inputs=inputs,
        outputs=outputs,
        gradient=gradient,
        python=python,
        templates=templates,
        copies=copies,
        result=result,
        labels=labels,
        reads=reads,
        stdin=stdin,
        keep=keep,
        host=host,
        port=port,
    )
