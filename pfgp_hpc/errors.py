"""Errors that are shown to the user as one message, without a traceback."""

from pfgp_hpc.privacy import without_passwords

ANOTHER_FILE = "another file (--output, or `path` in Python)"


class PfgpError(Exception):
    """Something went wrong whose cause the message names."""

    exit_code = 1

    def __str__(self) -> str:
        return without_passwords(super().__str__())


class InputError(PfgpError, ValueError):
    """A job, table, campaign file or argument cannot be used; the message says how to mend it."""

    exit_code = 2
