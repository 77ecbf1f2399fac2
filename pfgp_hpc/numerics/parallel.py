"""Use the driver's cores without letting their number change any result."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pfgp_hpc.errors import InputError

# Beyond this many, threads wait for memory.
MOST_THREADS = 16


Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_NAME = "pfgp-parallel"
_libraries = cache(ThreadpoolController)


def cores() -> int:
    """The cores that this process may use, or OMP_NUM_THREADS where that is fewer."""
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return 1  # The others are busy with the same `parallel_map`.
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(available or 1, int(asked) if asked.isdigit() else MOST_THREADS))


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    items = list(items)
    threads = min(cores(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads, _THREAD_NAME) as pool:
        return list(pool.map(function, items))


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Hold BLAS and torch to one thread: how they split a sum changes its rounding."""
    import torch  # Here, as it is slow to load and the rest of this file does without it.

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(threads)


def check_device(device: str) -> None:
    import torch

    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # torch raises a different kind for each way of being absent.
        raise InputError(
            f'surrogate.device: torch cannot compute in float64 on "{device}" '
            f'({str(error).splitlines()[0][:120]}). Use "cpu", or install torch for that device.'
        ) from None
