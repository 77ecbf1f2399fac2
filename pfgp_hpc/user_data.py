"""What pfgp keeps for each user: a signing key, and digests of the files that it has written."""

import hashlib
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from pfgp_hpc.errors import InputError


def signing_key(*, create: bool) -> bytes | None:
    """None if there is none, as in a home folder that cannot be written."""
    with suppress(OSError):
        path = _folder() / "key"
        if create and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            # By a link, so that drivers which start together agree on one key, and see all of it.
            with tempfile.NamedTemporaryFile(dir=path.parent) as draft, suppress(FileExistsError):
                draft.write(secrets.token_bytes(32))
                draft.flush()
                path.hardlink_to(draft.name)
        return path.read_bytes() or None
    return None


def note_written(path: Path) -> None:
    """So that `check_replaceable` knows this content again, wherever it is moved."""
    with suppress(OSError):
        if path.is_file():
            _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            with (_folder() / "written").open("ab") as digests:
                digests.write(_digest(path) + b"\n")


def check_replaceable(path: Path) -> None:
    """Refuse to overwrite anything but what pfgp wrote for this user, and nobody has changed."""
    if not path.is_file() or not path.stat().st_size:
        return
    with suppress(OSError):
        if _digest(path) in (_folder() / "written").read_bytes():
            return
    raise InputError(
        f"{path} is left as it is: pfgp did not write it for you, or it has been changed since. "
        "Choose another name, or give --force to overwrite it."
    )


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32].encode()


def _folder() -> Path:
    home = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")  # noqa: PTH111
    if not Path(home).is_absolute():  # A key in the working folder could have come in the mail.
        raise FileNotFoundError(home)
    return Path(home, "pfgp")
