"""Models that an executor's processes can import, and a campaign for `python -m mpi4py.futures`."""

import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Plane:
    """It logs each call in `folder`, and on the `fatal` call kills its own process."""

    folder: Path
    fatal: int = 0

    def __call__(self, x):
        with (self.folder / "calls.log").open("a") as log:
            log.write(f"{x[0]!r}\n")
        if self.fatal and len(calls(self.folder)) >= self.fatal:
            try:
                (self.folder / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return x[0] + x[1]


def calls(folder):
    return (folder / "calls.log").read_text().splitlines()


SHIFT, CALLS, CACHE = 0, 0, {}


def shifted(x):
    global CALLS
    CALLS += 1
    CACHE.setdefault("table", [1.0, 2.0])
    return x[0] + SHIFT


def interrupted(x):
    """Ctrl-C reaches this process, as it does every one of a terminal's."""
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.01)
    return x[0]


def troubled(x):
    if x[0] == 1:
        raise ValueError("no mesh")
    if x[0] == 2:
        time.sleep(3600)
    while x[0] == 3:
        pass
    if x[0] == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return x[1]


def campaign(executor, folder, fatal=0):
    """The exact answer is 0.01695."""
    from scipy import stats

    import pfgp_hpc

    inputs, path = [stats.norm()] * 2, folder / "campaign.h5"
    return pfgp_hpc.estimate(Plane(folder, fatal), inputs, above=3, executor=executor, path=path)


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        campaign(pool, Path(sys.argv[1]), fatal=20)
