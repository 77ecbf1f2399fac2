"""What ask and tell writes to its file."""

import h5py
import numpy as np
from campaign.harness import INPUTS

from pfgp_hpc import Campaign, load
from pfgp_hpc.store import read_record, snapshot

DIRECT = {"settings": {"sampling": {"method": "monte-carlo"}}, "max_evaluations": 40}


def plain_results(path):
    with h5py.File(path) as file:
        return (file["evaluations/status"][()] == b"ok").sum()


def test_a_large_file_is_not_rewritten_at_each_call(tmp_path, monkeypatch):
    path, dumps, dump = tmp_path / "c.h5", [], snapshot.dump
    monkeypatch.setattr("pfgp_hpc.store.file._SHORT_JOURNAL_BYTES", 0)
    monkeypatch.setattr(snapshot, "dump", lambda record: dumps.append(1) or dump(record))
    campaign = Campaign(INPUTS, output=0, above=1, path=path, **DIRECT)
    for point in campaign.ask():
        campaign.tell(point, np.full(1000, point.sum()))
    assert len(dumps) <= 4
    assert (load(path).evaluations, len(read_record(path).starts)) == (40, 1)
    assert not len(campaign.ask())
    assert plain_results(path) == 40


def test_a_small_file_is_always_complete_and_follows_a_new_threshold(tmp_path):
    path = tmp_path / "c.h5"
    Campaign(INPUTS, above=1, path=path, **DIRECT).tell([1, 2], 3)
    assert plain_results(path) == 1
    Campaign(INPUTS, above=2, path=path, **DIRECT)
    assert read_record(path).question == 1
