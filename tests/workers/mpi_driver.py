"""Run under mpiexec by test_mpi.py: each argument is a step for rank 0, which prints a report."""

import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from workers.support import NAMES, own_server, point

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers import mpi_launcher
from pfgp_hpc.workers.pool import open_pool


def drive(pool, steps):
    futures = []
    for step in steps:
        match step.split(":"):
            case ["refuse"]:
                raise InputError("the job is wrong")
            case ["impatient"]:
                ranks = sys.modules["pfgp_hpc.workers.ranks"]
                ranks.SILENCE_SECONDS = 2 * ranks.HEARTBEAT_SECONDS
            case ["bug"]:
                divmod(1, 0)
            case ["start", *quirks]:
                pool.start(own_server(*quirks, config={"times": 1}), Path.cwd(), NAMES)
            case ["echo", size]:
                sizes = {"inputs": [int(size)], "outputs": [int(size)]}
                pool.start(own_server(config=sizes), Path.cwd(), ["x"] * int(size))
                futures += [pool.submit(0, range(int(size))) for _ in range(pool.size)]
            case ["one-by-one", count]:
                for index in range(int(count)):
                    futures.append(pool.submit(index, [index]))
                    futures[-1].result()
            case ["submit", fault]:
                futures.append(pool.submit(len(futures), point(fault, len(futures))))
    print(json.dumps([asdict(future.result()) for future in futures]))


if "hurried" in sys.argv:
    mpi_launcher.REMARK_SECONDS, mpi_launcher.GIVE_UP_SECONDS = 0.5, 1
try:
    Path(f"rank-{os.environ['PMI_RANK']}").write_text(str(os.getpid()))
    with open_pool() as pool:
        if pool is not None:
            drive(pool, sys.argv[1:])
            print(*pool.warnings, file=sys.stderr)
    mpi_launcher.leave(0)
except PfgpError as error:
    print(error, file=sys.stderr)
    sys.exit(error.exit_code)
