"""The SimPy example, against Monte Carlo on a queue that shares no code with it."""

import csv
import json
import runpy
import subprocess

import numpy as np
import pytest


def by_recursion(days):
    """Kiefer and Wolfowitz's: the next patient gets the doctor who is free first."""
    rng = np.random.default_rng(0)
    variances = np.log1p(np.array([[2 / 10], [1.5 / 11]]) ** 2)
    rate, mean = [[10], [11]] * rng.lognormal(-variances / 2, variances**0.5, (2, days))
    now, longest, free = np.zeros(days), np.zeros(days), np.zeros((3, days))
    while (is_open := (now := now + rng.exponential(60 / rate)) < 480).any():
        longest = np.maximum(longest, is_open * (free[0] - now))
        free[0] = np.maximum(free[0], now) + rng.gamma(2, mean / 2)
        free.sort(axis=0)
    return np.mean(longest > 60)


@pytest.mark.slow
def test_the_queue_holds_its_probability_and_any_run_can_be_repeated(tmp_path):
    def pfgp(*words):
        return subprocess.check_output(["pfgp", *words], cwd=tmp_path, timeout=240)

    pfgp("example", "queue", "clinic")
    found = json.loads(pfgp("run", "clinic/jobs/queue.toml", "--workers", "2", "--json"))
    assert found["stochastic"] and found["stop_reason"] == "tolerance"
    assert found["estimate"] == pytest.approx(by_recursion(200_000), rel=0.3)  # 3 standard errors

    pfgp("export", "queue.h5", "runs.csv")
    model = runpy.run_path(str(tmp_path / "clinic/models/clinic/clinic.py"))["longest_wait"]
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert len({row["seed"] for row in rows}) == len(rows) == found["evaluations"]
    for row in rows[::25]:
        inputs = float(row["arrivals"]), float(row["consultation"]), int(row["seed"])
        assert model(*inputs) == float(row["output"])
