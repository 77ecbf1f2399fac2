"""A table's own word on how each run ended."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.text import fold, quote

_STATUS = re.compile(r"(?:(?:run|job|solver|sim|simulation)_?)*status")
_FLAG = re.compile(r"(?:is_)?converged|success|succeeded")
_CRASH_FLAG = re.compile(r"(?:is_|has_)?(?:failed|crashed|diverged)")
_STATE = re.compile(r"(?:(?:run|job)_?)?state")  # as Slurm has it, but it may mean something else
_EXIT_CODE = re.compile(r"(?:exit|return)_?(?:code|status)")
_WORDS = {
    "ok": r"|ok(?:ay)?|success(?:ful)?|succeeded|done|completed?|finished|converged|solved|valid"
    r"|good|normal|true|yes|pass(?:ed)?|safe|unsafe",
    "failed": r"(?:fail|crash|error|diverg|abort|kill|cancel|time_?(?:d_)?out|invalid|unconverged"
    r"|(?:not|non|no|did_not)_?converg|unsuccessful|out_of_memory|oom|node_fail).*|false|no|bad",
    "pending": r"pending|running|queued|waiting|submitted|skipped|not_run|todo",
}
_PASSED = re.compile(r"pass(?:ed)?|safe")
_FAILED = re.compile(r"fail(?:ed|s|ure)?")


def status_columns(others: Mapping[str, int]) -> list[str]:
    """The titles, among those of no input or output, of the columns that say how a run ended."""
    kinds = (_STATUS, _FLAG, _CRASH_FLAG, _EXIT_CODE, _STATE)
    return [title for title in others if any(kind.fullmatch(_folded(title)) for kind in kinds)]


def _folded(title: str) -> str:
    return fold(title.rstrip("? "))


def read_status(
    rows: Sequence[Row], title: str, column: int, is_beyond: Mask
) -> NDArray[np.str_] | None:
    """(n,): "ok", "failed" for a crash, or "pending".

    `is_beyond` (n,) says whose output is an answer beyond a threshold.
    None if the column is not that.
    """
    cells = [cells[column] for _, cells in rows]
    meanings = {cell: _meaning(fold(cell), _folded(title)) for cell in set(cells)}
    if _STATE.fullmatch(_folded(title)) and not all(meanings.values()):
        return None
    if len(meanings) == 1:  # Such as 0 or 1 throughout, which tells no run from another.
        meanings = {cell: meaning or "ok" for cell, meaning in meanings.items()}
    for (number, _), cell in zip(rows, cells, strict=True):
        if not meanings[cell]:
            raise InputError(
                f"line {number}, column {quote(title)}: does {quote(cell)} mean that the run gave "
                f"an answer? Write ok or failed, or pass over the column with "
                f"--column {quote(f'{title}=')}."
            )
    status = np.array([meanings[cell] for cell in cells], dtype="U7")
    # "Failed" may be the design's verdict and not the solver's: as a title, or beside "pass". It
    # is not if a run that is beyond the threshold goes without it.
    if not (is_beyond & (status == "ok")).any():
        if _folded(title).endswith("failed"):
            status[is_beyond] = "ok"
        elif any(_PASSED.fullmatch(fold(cell)) for cell in meanings):
            verdicts = [cell for cell in meanings if _FAILED.fullmatch(fold(cell))]
            status[np.isin(cells, verdicts) & is_beyond] = "ok"
    return status


def vouched_for(rows: Sequence[Row], others: Mapping[str, int]) -> Mask:
    """(n,): whose status is "ok" in so many words. An exit code of 0 says nothing of the output."""
    columns = [k for title, k in others.items() if _STATUS.fullmatch(_folded(title))]
    return np.array([any(fold(cells[k]) == "ok" for k in columns) for _, cells in rows], dtype=bool)


def _meaning(word: str, title: str) -> str:
    if _CRASH_FLAG.fullmatch(title):
        if re.fullmatch("true|yes|x|1(?:[.,]0+)?", word):
            return "failed"
        return "ok" if re.fullmatch("|false|no|0(?:[.,]0+)?", word) else ""
    if number := re.fullmatch(r"-?(\d+)(?:[.,]0+)?", word.replace("_", "-")):
        if _STATUS.fullmatch(title) or _STATE.fullmatch(title):
            return ""
        return "ok" if (int(number[1][:9]) == 0) == bool(_EXIT_CODE.fullmatch(title)) else "failed"
    return next((status for status, words in _WORDS.items() if re.fullmatch(words, word)), "")
