import datetime
import math

import pytest
from pydantic import ValidationError

from pfgp_hpc.workers.spec import ModelSpec


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"command": "python server.py"}, "as a list"),
        ({"command": []}, "at least 1 item"),
        ({"command": ["a\0"]}, "pattern"),
        ({"command": ["a"], "image": "b"}, "not command and image"),
        ({"url": "localhost:4242"}, "such as http://localhost:4242"),
        ({"url": ["http://localhost:99999"]}, "not an address"),
        ({"url": "http://local host"}, "not an address"),
        ({"url": "http://["}, "not an address"),
        ({"url": "http://me:secret@localhost"}, "password"),
        ({"url": "http://localhost", "env": {"A": "1"}}, "already running"),
        ({"image": "--privileged"}, "not the name of an image"),
        ({"command": ["a"], "runtime": "podman"}, "only to an image"),
        ({"env": {"A=B": "1"}}, "environment variable"),
        ({"config": {"day": datetime.date(2011, 3, 11)}}, "sent as JSON"),
        ({"timeout": 0}, "greater than 0"),
        ({"timeout": "600"}, "valid number"),
        ({"timeout": math.nan}, "timeout"),
        ({"valid_range": [2, 1]}, r"\[lowest, highest\]"),
        ({"valid_range": [[0, math.nan]]}, r"\[lowest, highest\]"),
        ({"known": {"input": [0]}}, "output"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(ValidationError, match=message):
        ModelSpec.model_validate(table)


def test_one_url_or_range_stands_for_a_list_of_them():
    spec = ModelSpec(url="http://localhost:4242/", valid_range=[0, math.inf])
    assert (spec.url, spec.valid_range) == (["http://localhost:4242"], [[0, math.inf]])
    assert ModelSpec.model_validate_json(spec.model_dump_json()) == spec
