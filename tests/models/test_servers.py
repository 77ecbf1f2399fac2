"""The bundled servers, started as scripts and called through UM-Bridge's own client."""

import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import requests
import umbridge
from workers.support import listening

from models.benchmarks.functions import DIMENSIONS, FUNCTIONS, branches
from models.tsunami.simulation import simulate

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def serving(model, folder):
    return listening([sys.executable, MODELS / model / "server.py"], folder)


def test_the_tsunami_server_answers_at_each_level_and_outlives_a_bad_config(tmp_path):
    with serving("tsunami", tmp_path) as (url, _):
        for config in ({"level": 3}, {"levle": 0}):
            request = {"name": "forward", "input": [[0, 0]], "config": config}
            assert requests.post(f"{url}/Evaluate", json=request, timeout=60).status_code == 500
        model = umbridge.HTTPModel(url, "forward")
        assert (model.get_input_sizes(), model.get_output_sizes()) == ([2], [4])
        for level in (0, 1, 2):
            assert model([[40, -30]], {"level": level}) == [simulate(40, -30, level)]
        assert model([[40, -30]]) == [simulate(40, -30, 1)]


def test_the_benchmark_server_offers_every_function_and_the_system(tmp_path):
    with serving("benchmarks", tmp_path) as (url, _):
        assert set(umbridge.supported_models(url)) == {*FUNCTIONS, "four_branch_system"}
        for name, function in (FUNCTIONS | {"four_branch_system": branches}).items():
            point = np.linspace(0.2, 0.9, DIMENSIONS.get(name, 2))[None]
            (output,) = umbridge.HTTPModel(url, name)(point.tolist())
            assert output == pytest.approx(function(point).ravel())


def addresses(process):
    sockets = psutil.Process(process.pid).net_connections("tcp")
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


@pytest.mark.parametrize(
    "command",
    [
        [sys.executable, MODELS / "tsunami/server.py"],
        [sys.executable, MODELS / "benchmarks/server.py"],
        ["pfgp", "serve", "--inputs", "x", "--", "echo", "{{x}}"],
    ],
    ids=["tsunami", "benchmarks", "pfgp serve"],
)
def test_a_server_listens_on_loopback_unless_it_is_given_an_address(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOST", "127.0.0.9")  # as some shells do
    with listening(command, tmp_path) as (_, process):
        assert addresses(process) == {"127.0.0.1"}
    monkeypatch.setenv("PFGP_HOST", "127.0.0.2")
    with listening(command, tmp_path) as (_, process):
        assert addresses(process) == {"127.0.0.2"}
    with listening([*command[:2], "--host", "127.0.0.3", *command[2:]], tmp_path) as (_, process):
        assert addresses(process) == {"127.0.0.3"}
