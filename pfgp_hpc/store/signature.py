"""Tell a job that this user has run from one that came in a file, as Jupyter does notebooks."""

import hmac
import json
from typing import Any

from pfgp_hpc.user_data import signing_key

# All of a start that decides what is run, and where.
_SIGNED = ("settings", "folder", "relative_folder", "job_file", "salt")


def signed(start: dict[str, Any]) -> dict[str, Any]:
    key = signing_key(create=True)
    return start | {"signature": _signature(start, key)} if key else start


def is_own(start: dict[str, Any]) -> bool:
    key, found = signing_key(create=False), str(start.get("signature"))
    return bool(key and found.isascii() and hmac.compare_digest(found, _signature(start, key)))


def _signature(start: dict[str, Any], key: bytes) -> str:
    text = json.dumps([start.get(name) for name in _SIGNED], sort_keys=True)
    return hmac.new(key, text.encode(), "sha256").hexdigest()
