"""What it costs to keep the record: time and bytes written, quarter by quarter of a campaign.

python -m benchmarks.record_cost [FOLDER]

Every result is stored by its own call, which waits for the disk: the worst case. Give a FOLDER on
the file system that the campaign will use.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from pfgp_hpc.job import Job
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.workers.pool import Outcome

CASES = ((5000, 10_000, 10), (100_000, 1, 1000))  # runs, outputs, batch
INPUTS = 6


def measure(path: Path, runs: int, outputs: int, batch: int) -> str:
    inputs = [{"count": INPUTS, "distribution": "normal", "mean": 0, "std": 1}]
    job = Job.from_dict({"inputs": inputs, "failure": {"above": 0}})
    rng = np.random.default_rng(0)
    output = rng.normal(size=outputs).tolist()
    process = psutil.Process()
    written, began = process.io_counters().write_chars, time.perf_counter()
    marks = [time.process_time()]
    with Store.open(path, job) as store:
        for _ in range(4):
            for _ in range(runs // batch // 4):
                for row in store.propose(rng.normal(size=(batch, INPUTS)), "initial"):
                    store.finish(
                        [Outcome(int(row), output, "", "", 0, time.time(), time.time(), 1)]
                    )
            marks.append(time.process_time())
    closed = time.perf_counter()
    written = process.io_counters().write_chars - written
    stored = int(read_record(path).evaluations.ok.sum())
    reading = time.perf_counter() - closed
    quarters = ", ".join(f"{1000 * seconds / (runs / 4):.2f}" for seconds in np.diff(marks))
    size = path.stat().st_size
    return (
        f"| {stored:,} | {outputs:,} | {quarters} | {closed - began:.0f} s "
        f"| {size / 1e6:.0f} MB | {written / 1e6:.0f} MB | {reading:.2f} s |"
    )


def main() -> None:
    print("| Runs | Outputs | CPU ms a run, by quarter | Wall time | File | Written | Reading it |")
    print("| --- " * 7 + "|")
    for case in CASES:
        with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as folder:
            print(measure(Path(folder, "campaign.h5"), *case), flush=True)


if __name__ == "__main__":
    main()
