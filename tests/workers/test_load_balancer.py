"""Against a stand-in that has the threads, the backlog and the error replies of the C++ server."""

import json
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from workers.support import PATIENCE, eventually, started

from pfgp_hpc.workers.pool import Interrupted
from pfgp_hpc.workers.spec import ModelSpec

THREADS = 8
LOST_JOB = "POST Evaluate failed with error type 'Read'"


class Handler(BaseHTTPRequestHandler):
    """It keeps its thread for as long as its connection is open, or idle for up to 5 s."""

    protocol_version, timeout = "HTTP/1.1", 5

    def do_GET(self):
        self.reply({"protocolVersion": 1.0, "models": ["forward"]})

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests[self.path] += 1
        if self.path != "/Evaluate":
            return self.reply({"inputSizes": [2], "outputSizes": [1]})
        try:
            self.reply({"output": [[self.server.model(*request["input"][0])]]})
        except RuntimeError as error:
            self.send_response_only(500)
            self.send_header("EXCEPTION_WHAT", str(error).encode().decode("latin-1"))
            self.send_header("Content-Length", "0")
            self.end_headers()

    def reply(self, content):
        self.send_response_only(200)
        self.send_header("Content-Length", str(len(body := json.dumps(content).encode())))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class StandIn(HTTPServer):
    request_queue_size = 5

    def process_request(self, connection, address):
        def serve():
            try:
                self.finish_request(connection, address)
            finally:
                self.shutdown_request(connection)

        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.threads.submit(serve)


@contextmanager
def balancer(model):
    with StandIn(("127.0.0.1", 0), Handler) as server, ThreadPoolExecutor(THREADS) as threads:
        server.model, server.threads, server.requests = model, threads, Counter()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", server.requests
        finally:
            server.shutdown()


def test_none_of_64_workers_is_given_up_and_no_wait_counts_against_a_run(tmp_path):
    def model(a, b):
        time.sleep(0.5)
        return a + b

    with balancer(model) as (url, requests):
        # The last point waits for longer than either limit.
        spec = ModelSpec(url=url, timeout=3, start_timeout=3, retries=0)
        with started(spec, tmp_path, workers=64) as pool:
            futures = [pool.submit(k, [k, 1]) for k in range(64)]
            outcomes = [future.result(PATIENCE) for future in futures]
    assert [(each.output, each.attempts) for each in outcomes] == [([k + 1], 1) for k in range(64)]
    assert len({each.worker for each in outcomes}) == 64
    # Behind the load balancer, each of these is a job in the queue.
    assert requests == {"/InputSizes": 1, "/OutputSizes": 1, "/Evaluate": 64}
    (warning,) = pool.warnings
    assert "simulations at once, so the rest of its 64 workers wait" in warning
    assert abs(int(warning.partition("about ")[2].split()[0]) - THREADS) <= 2


def test_a_crash_keeps_its_reason_and_a_cancelled_job_is_tried_again(tmp_path):
    tries = Counter()

    def model(kind, x):
        tries[kind] += 1
        if kind == 1:
            raise RuntimeError("negative Jacobian in Träger 7")
        if kind == 3 or tries[kind] == 1:
            raise RuntimeError(LOST_JOB)
        return x

    with balancer(model) as (url, _), started(ModelSpec(url=url, retries=0), tmp_path, 2) as pool:
        crash, cancelled, always = (pool.submit(k, [k, 5]).result(PATIENCE) for k in (1, 2, 3))
    assert (crash.reason, crash.attempts) == ("HTTP 500: negative Jacobian in Träger 7", 1)
    assert (cancelled.output, cancelled.attempts) == ([5], 2)
    assert (always.reason, always.attempts, pool.warnings) == (f"HTTP 500: {LOST_JOB}", 2, [])


def test_no_run_that_waits_for_its_turn_begins_after_a_stop(tmp_path):
    released = threading.Event()
    with (
        balancer(lambda a, b: float(released.wait(PATIENCE))) as (url, requests),
        started(ModelSpec(url=url), tmp_path, workers=12) as pool,
    ):
        futures = [pool.submit(k, [k, 1]) for k in range(12)]
        eventually(lambda: requests["/Evaluate"] == THREADS)
        pool.drain()
        released.set()
        endings = Counter(type(future.exception(PATIENCE)) for future in futures)
    assert (endings, requests["/Evaluate"]) == ({type(None): THREADS, Interrupted: 4}, THREADS)
