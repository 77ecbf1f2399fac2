"""Each way in which a model can misbehave, produced by a real server."""

import os
import signal

import psutil
import pytest
from workers.faulty_server import read_journal
from workers.support import PATIENCE, alive, eventually, leftovers, own_server, point, run, started

from pfgp_hpc.errors import PfgpError
from pfgp_hpc.workers.pool import Interrupted
from pfgp_hpc.workers.replies import StaleCheck


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    spec = own_server("umbridge", retries=0, valid_range=[-100, 100])
    with started(spec, tmp_path_factory.mktemp("faults")) as pool:
        yield pool


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("nan", "output 1 is NaN"),
        ("inf", "output 1 is inf, outside valid_range"),
        ("null", "output 0 is NaN"),
        ("text", 'holds "1.5" in place of a number'),
        ("html", 'not JSON: {"output": [[<h1>Bad gateway</h1>]] }'),
        ("short", "output sizes [1], not [2]"),
        ("raise", "HTTP 500"),
        ("huge", "output 0 is 1234.0, outside valid_range [-100, 100]"),
        ("crash", "killed by signal 9"),
    ],
)
def test_a_fault_gives_a_reason_and_a_log_but_no_value(pool, fault, reason):
    outcome = run(pool, fault, 7.0)
    assert outcome.output is None
    assert reason in outcome.reason
    assert outcome.log.startswith(f"solving for 7.0 with {fault}")
    assert run(pool, "none", 3.0).output == [4.0, 6.0]


def test_the_log_holds_the_servers_traceback(pool):
    assert "ArithmeticError: the mesh is tangled" in run(pool, "raise").log
    assert run(pool, "none").log == ""


def test_the_models_own_verdict_is_not_retried(tmp_path):
    with started(own_server(valid_range=[-100, 100]), tmp_path) as pool:
        attempts = [run(pool, fault).attempts for fault in ("nan", "inf", "null", "huge")]
    assert attempts == [1, 1, 1, 1]
    assert len(read_journal(tmp_path, "run")) == 4
    assert len(read_journal(tmp_path, "start")) == 1


def test_a_passing_fault_is_retried_on_another_worker(tmp_path):
    with started(own_server(config={"times": 1}), tmp_path, workers=2) as pool:
        for fault in ("raise", "crash", "html", "short"):
            outcome = run(pool, fault, 2.0)
            assert (outcome.output, outcome.attempts) == ([3.0, 4.0], 2)
            first, second = read_journal(tmp_path, "run")[-2:]
            assert first["pid"] != second["pid"]


def test_a_lasting_fault_is_given_up_after_trying_every_worker(tmp_path):
    with started(own_server(), tmp_path, workers=2) as pool:
        outcome = run(pool, "raise")
    assert (outcome.output, outcome.attempts) == (None, 3)
    assert len({entry["pid"] for entry in read_journal(tmp_path, "run")}) == 3


def test_a_server_that_stays_broken_is_restarted(tmp_path):
    with started(own_server(config={"times": 1}, retries=1), tmp_path) as pool:
        assert run(pool, "wedge").output == [2.0, 2.0]


def test_a_hung_server_is_killed_at_once_and_replaced(tmp_path):
    with started(own_server("helper", timeout=2, retries=0), tmp_path) as pool:
        outcome = run(pool, "hang")
        assert outcome.reason == "no reply within the timeout of 2 s"
        assert "with hang" in outcome.log
        eventually(lambda: not leftovers(tmp_path))
        assert run(pool, "none").output == [2.0, 2.0]


def test_a_server_that_died_while_idle_costs_no_attempt(tmp_path):
    with started(own_server(retries=0), tmp_path) as pool:
        os.kill(read_journal(tmp_path, "start")[0]["pid"], signal.SIGKILL)
        eventually(lambda: not leftovers(tmp_path))
        outcome = run(pool, "none")
    assert (outcome.output, outcome.attempts) == ([2.0, 2.0], 1)


def test_a_point_stays_pending_when_no_server_can_be_had(tmp_path):
    with started(own_server("only-once"), tmp_path) as pool:
        with pytest.raises(PfgpError, match=r"(?s)No worker is left.*no licence is free"):
            run(pool, "crash")
        assert "Worker 0 was given up" in pool.warnings[0]


def test_stale_replies_are_refused(tmp_path):
    with started(own_server(reject_stale=True, retries=0), tmp_path) as pool:
        assert run(pool, "stale").reason == "stale reply: every output is zero"
        assert run(pool, "none", 2.0).output == [3.0, 4.0]
        assert run(pool, "none", 2.0).output == [3.0, 4.0]
        outcome = run(pool, "stale", 5.0)
    assert outcome.output is None
    assert "repeats the outputs of another input" in outcome.reason
    assert "with stale" in outcome.log


def test_each_new_server_gets_the_known_run_and_may_not_repeat_it(tmp_path):
    known = {"input": point("none", 9.0), "output": [10.0, 18.001]}
    with started(own_server(known=known, reject_stale=True, retries=1), tmp_path) as pool:
        assert "repeats" in run(pool, "stale").reason
    inputs = [entry["input"][0] for entry in read_journal(tmp_path, "run")]
    assert inputs == [known["input"], point("stale")] * 2


def test_a_proxy_is_not_used(tmp_path, monkeypatch):
    with started(own_server(), tmp_path) as other:
        port = read_journal(tmp_path, "start")[0]["environment"]["PORT"]
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{port}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        with started(own_server(), tmp_path) as pool:
            assert run(pool, "none").output == run(other, "none").output
    assert len({entry["pid"] for entry in read_journal(tmp_path, "run")}) == 2


@pytest.mark.parametrize("answer", ["dies", "answers"])
def test_a_run_cut_off_by_the_scheduler_stays_pending(tmp_path, answer):
    with started(own_server(retries=0), tmp_path) as pool:
        future = pool.submit(0, point("slow"))
        server = psutil.Process(eventually(lambda: read_journal(tmp_path, "run"))[0]["pid"])
        server.parent().terminate()
        if answer == "dies":
            server.kill()
        else:
            (tmp_path / "go").touch()
        assert isinstance(future.exception(PATIENCE), Interrupted)
        assert isinstance(pool.submit(1, point("none")).exception(PATIENCE), Interrupted)
    assert len(read_journal(tmp_path, "start")) == 1


def test_one_term_is_never_held_against_a_point(tmp_path):
    with started(own_server(retries=0, config={"times": 1}), tmp_path) as pool:
        assert run(pool, "term").output == [2.0, 2.0]


def test_a_model_that_always_terminates_itself_has_crashed(tmp_path):
    with started(own_server(retries=0), tmp_path) as pool:
        assert run(pool, "term").reason == "the server exited with code 143"


def test_draining_keeps_what_finishes_and_blames_nothing(tmp_path):
    with started(own_server(retries=0), tmp_path, workers=2) as pool:
        finishing, dying = (pool.submit(0, point(fault)) for fault in ("slow", "hang"))
        eventually(lambda: len(read_journal(tmp_path, "run")) == 2)
        pool.drain()
        for entry in read_journal(tmp_path, "run"):
            hangs = entry["input"] == [point("hang")]
            os.kill(entry["pid"], signal.SIGKILL if hangs else signal.SIGUSR1)
        (tmp_path / "go").touch()
        assert finishing.result(PATIENCE).output == [2.0, 2.0]
        assert isinstance(dying.exception(PATIENCE), Interrupted)


def test_leaving_the_pool_abandons_its_work_and_leaves_nothing(tmp_path):
    with started(own_server("helper"), tmp_path) as pool:
        futures = [pool.submit(index, point("hang")) for index in range(2)]
        eventually(lambda: read_journal(tmp_path, "run"))
        assert alive(read_journal(tmp_path, "start")[0]["helper"])
    assert leftovers(tmp_path) == []
    assert all(isinstance(future.exception(0), Interrupted) for future in futures)


def reasons(*replies):
    """For a pair of an input and its outputs each."""
    check = StaleCheck()
    return ["half" in check.screen([x], output) for x, output in replies]


def test_a_solve_that_died_between_the_two_buoys_is_stale():
    first = (0, [1710.69, 6.9e-4, 5075.04, 1.8e-4])
    assert reasons(first, (1, [1650.2, 9e-4, 5075.04, 1.8e-4])) == [False, True]
    assert reasons((1, [1650.2, 9e-4, 0, 0])) == [True]
    # It dies there every time, and a new server has only ever solved the known input.
    sound, dying = (1, [1600.0, 8e-4, 5000.0, 2e-4]), (2, [1650.2, 9e-4, 5075.04, 1.8e-4])
    assert reasons(first, sound, dying, dying, dying) == [False, False, True, True, True]


def test_a_time_step_in_common_is_not_stale_and_constant_outputs_cost_one_more_try():
    assert reasons((0, [10, 1.5, 20, 2.5]), (1, [10, 1.6, 20, 2.6])) == [False, False]
    replies = [(x, [x + 1, x + 2, 7, 7]) for x in (0, 1, 1, 2, 3)]
    assert reasons(*replies) == [False, True, False, False, False]
