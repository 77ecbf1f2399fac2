"""Replies that the umbridge package cannot be made to write, and other servers can."""

import math
import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from pfgp_hpc.workers.client import Client, Signature, TimedOut
from pfgp_hpc.workers.outcome import Fault, RunCrashed

MODEL = Signature("forward", [1], [1])


@contextmanager
def answering(*pieces, pause=0.0):
    """A client of a server that sends these bytes for each request, and then hangs up."""

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as connection, connection.makefile("rb") as request:
                    while request.read(1) != b"}":
                        pass
                    for piece in pieces:
                        connection.sendall(piece)
                        time.sleep(pause)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        client = Client(f"http://127.0.0.1:{listener.getsockname()[1]}")
        yield client
        client.close()
        listener.shutdown(socket.SHUT_RDWR)


def reply(body, status=200, length=None):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (status, length or len(body), body)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        (b"3", 3.0),
        (b"-inf", -math.inf),
        (b"Infinity", math.inf),
        (b"1" + b"0" * 5000, math.inf),
        *((spelling, math.nan) for spelling in (b"nan", b"-nan", b"NaN", b"null", b"None")),
    ],
    ids=lambda value: str(value)[:12],
)
def test_numbers_as_servers_write_them(written, value):
    with answering(reply(b'{"output": [[%s]] }' % written)) as client:
        assert client.evaluate(MODEL, [0.0], 60) == [pytest.approx(value, nan_ok=True)]


@pytest.mark.parametrize(
    ("raw", "reason", "fault"),
    [
        (reply(b""), r"not JSON: \(empty\)", Fault.RETRY),
        (reply(b"\xff\x1b[2J\x00"), r"not JSON: . \[2J$", Fault.RETRY),
        (reply(b"[" * 100_000), "not JSON", Fault.RETRY),
        (reply(b'{"output": null}'), "no output vectors", Fault.RETRY),
        (reply(b'{"output": [[true]]}'), "true in place of a number", Fault.RETRY),
        (reply(b'{"output": [[1.0]]}', 503), "HTTP 503", Fault.CUT_OFF),
        (reply(b'{"error": {"type": "InvalidInput", "message": "no"}}', 400), ": no", Fault.FINAL),
        (reply(b'{"output": [[1.', length=99), "connection was lost", Fault.CUT_OFF),
        (b"SSH-2.0-OpenSSH\r\n", "connection was lost", Fault.CUT_OFF),
    ],
    ids=range(9),
)
def test_a_broken_reply_is_described_in_one_safe_line(raw, reason, fault):
    with answering(raw) as client, pytest.raises(RunCrashed, match=reason) as failure:
        client.evaluate(MODEL, [0.0], 60)
    assert failure.value.fault is fault
    assert str(failure.value).isprintable() and len(str(failure.value)) < 400


def test_a_dripping_reply_cannot_outlast_the_timeout():
    drips = [reply(b"", length=999), *[b" "] * 999]
    with answering(*drips, pause=0.02) as client, pytest.raises(TimedOut):
        client.evaluate(MODEL, [0.0], 0.3)


def test_a_connection_that_the_server_closed_is_not_reused():
    with answering(reply(b'{"output": [[1.0]]}')) as client:
        assert client.evaluate(MODEL, [0.0], 60) == [1.0]
        assert client.evaluate(MODEL, [0.0], 60) == [1.0]
