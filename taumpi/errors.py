"""The one exception that stands for a user's mistake, and the warning that a τ cannot be trusted."""

from collections.abc import Iterator
from contextlib import contextmanager

from taumpi.old_names import keep_old_names


class UserError(ValueError):
    """Bad input. The commands print the message, without a traceback, and exit with status 2."""


class TrustWarning(UserWarning):
    """A likelihood has failed a check."""


@contextmanager
def error_prefix(where: object) -> Iterator[None]:
    """Put `where`, a config key or a file, in front of the message of any UserError that is raised inside."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{where}: {error}") from None


keep_old_names(__name__)
