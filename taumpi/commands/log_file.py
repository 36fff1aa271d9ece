"""The file in the output folder that keeps all that the commands have said."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

NAME = "taumpi.log"


class LogFile:
    """Appends one command's messages to the log. It never makes the folder, and never stops a run.

    Messages wait until the folder is known and exists, so a command that is refused at once leaves nothing behind.
    """

    def __init__(self, command: Sequence[str]) -> None:
        self.path: Path | None = None
        self._waiting = ["", f"=== {time.strftime('%Y-%m-%d %H:%M:%S')}  {' '.join(command)}"]

    def keep_in(self, folder: Path) -> None:
        """Say in which folder the log is."""
        self.path = folder / NAME

    def write(self, message: str) -> None:
        """Add a message, and write all that have waited if that can be done."""
        self._waiting.append(message)
        if self.path is None:
            return
        with suppress(OSError), open(self.path, "a", encoding="utf-8", errors="replace") as file:
            file.write("\n".join(self._waiting) + "\n")
            self._waiting = []
