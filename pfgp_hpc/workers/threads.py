"""Workers in this process, each on a thread of its own."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from pfgp_hpc.workers.worker import ServerWorker, Worker

Call = tuple[Future[Any], str, tuple[Any, ...]]


class ThreadCrew:
    """Like a ThreadPoolExecutor for each worker, but a stuck call never blocks Python's exit."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.size = len(workers)
        self._workers = workers
        self._inboxes: list[SimpleQueue[Call | None]] = [SimpleQueue() for _ in workers]
        self._threads = [
            threading.Thread(target=_work, args=pair, name="pfgp-worker", daemon=True)
            for pair in zip(workers, self._inboxes, strict=True)
        ]
        for thread in self._threads:
            thread.start()

    def call(self, worker: int, method: str, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._inboxes[worker].put((future, method, arguments))
        return future

    def drain(self) -> None:
        for worker in self._workers:
            worker.drain()

    def close(self) -> None:
        for worker, inbox in zip(self._workers, self._inboxes, strict=True):
            worker.abort()
            inbox.put(None)
        for worker, thread in zip(self._workers, self._threads, strict=True):
            if isinstance(worker, ServerWorker):  # Only these can be aborted, and have to clear up.
                thread.join()


def _work(worker: Worker, inbox: SimpleQueue[Call | None]) -> None:
    while (call := inbox.get()) is not None:
        future, method, arguments = call
        try:
            result = getattr(worker, method)(*arguments)
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)
    worker.stop()
