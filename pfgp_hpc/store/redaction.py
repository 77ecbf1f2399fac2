"""A job as a campaign file holds it: with a digest, which notices a change, for each secret."""

import functools
import hashlib
import re
import secrets
from collections.abc import Iterable
from typing import Any

from pfgp_hpc.privacy import DIGEST, Secrets, private_values, redacted, without_passwords

Settings = dict[str, Any]

# From the header of [model], or of a table inside it, to the next header.
_MODEL_TABLE = re.compile(
    r"^[ \t]*\[+[ \t]*model\b.*(?:\n(?![ \t]*\[+[ \t]*[a-z]).*)*\n?", re.IGNORECASE | re.MULTILINE
)


def new_salt() -> str:
    return secrets.token_hex(16)


def stored_settings(settings: Settings, salt: str) -> Settings:
    stored = dict(settings)
    if "model" in stored:
        stored["model"] = redacted(stored["model"], functools.partial(_digest, salt))
    if isinstance(stored.get("title"), str):
        stored["title"] = without_passwords(stored["title"])
    return stored


def stored_text(text: str, settings: Settings) -> str:
    """As much of a job file's text as has no secret, if only in a comment."""
    conceal = Secrets(settings.get("model", {})).conceal
    for part in (text, without_model(text)):
        as_command = re.sub(r" ?= ?", "=", re.sub(r"[\s\"',“”]+", " ", part))
        has_env = re.search(r"\benv\b", part, re.IGNORECASE)
        if not has_env and not private_values({"command": [as_command]}) and conceal(part) == part:
            return part
    return ""


def without_model(text: str) -> str:
    """A job file's text, less the tables that are headed [model] or lie inside that."""
    return _MODEL_TABLE.sub("", text)


def restored(model: Settings, salt: str, candidates: Iterable[str]) -> Settings:
    """A stored [model] table, with those of its secrets that are among the `candidates`."""
    values = {_digest(salt, each): each for each in candidates}
    return redacted(model, lambda digest: values.get(digest, digest))


@functools.cache
def _digest(salt: str, secret: str) -> str:
    """Slow to work out, so that whoever has the file cannot try many guesses."""
    if DIGEST.fullmatch(secret):
        return secret
    text = secret.encode(errors="surrogatepass")
    return f"(hidden:{hashlib.scrypt(text, salt=salt.encode(), n=2**14, r=8, p=1, dklen=6).hex()})"
