"""The exception for a user's mistake, the warning that a τ cannot be trusted, and helpers for such messages."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeGuard

from taumpi.old_names import keep_old_names


class UserError(ValueError):
    """Bad input. The commands print the message, without a traceback, and exit with status 2."""


class TrustWarning(UserWarning):
    """A likelihood has failed a check."""


def first_few(names: Sequence[str], most: int = 3) -> str:
    """Return names for a message, as in "a, b, c and 2 more"."""
    named = ", ".join(names[:most])
    return named if len(names) <= most else f"{named} and {len(names) - most} more"


def is_system_fault(error: BaseException) -> TypeGuard[OSError]:
    """Say whether the system has failed to read a file, as opposed to the file's contents being wrong.

    Libraries report wrong contents as an OSError without a number. A wrong offset in a file makes an invalid seek.
    """
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)


@contextmanager
def error_prefix(where: object) -> Iterator[None]:
    """Put `where`, a config key or a file, in front of the message of any UserError that is raised inside."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{where}: {error}") from None


keep_old_names(__name__)
