"""What a command prints: text or JSON, and advice as command lines."""

import json
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from taumpi.engine.console import Summary, Terminal


class Output(Terminal):
    """A command's console. `arguments` are those that another command needs, to work on the same analysis."""

    def __init__(self, arguments: Sequence[str] = (), *, as_json: bool = False) -> None:
        super().__init__()
        self.arguments = arguments
        self.as_json = as_json
        self.failed = False
        self.results = sys.stdout

    @contextmanager
    def alone_on_stdout(self) -> Iterator[None]:
        """Send to stderr all that libraries print, such as CAMB's messages, so that stdout holds only results.

        The descriptor is never given back, since Fortran writes out its buffer only when the process ends.
        """
        if sys.stdout is sys.__stdout__ and sys.stdout and sys.stderr:
            sys.stdout.flush()
            sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")  # noqa: SIM115
            os.dup2(2, 1)
        self.results = sys.stdout
        with redirect_stdout(sys.stderr):
            yield

    def tell(self, line: str) -> None:
        print(line, file=self.results, flush=True)

    def show(self, summary: Summary, *, brief: bool = False) -> None:
        self.failed |= summary.failed
        if not self.as_json:
            super().show(summary, brief=brief)
            return
        if self.mock:
            entries = summary.data.values() if isinstance(summary.data, dict) else summary.data
            for entry in entries:
                entry["mock"] = True
        self.tell(json.dumps(summary.data, indent=1))
        if summary.aside:
            self.log(summary.aside)

    def how_to_run(self, stage: str | None) -> str:
        line = shlex.join([f"tau-{stage or 'run'}", *self.arguments])
        return f"`{line}`, or run every stage with tau-run" if stage else f"`{line}`"
