"""What a command prints: text or JSON, and advice as command lines.

By default it shows its progress, its results, and at the end each distinct problem once. The log file has everything,
and so has the terminal with --verbose.
"""

import json
import os
import shlex
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from taumpi.commands.digest import failure_lines, warning_lines
from taumpi.commands.log_file import LogFile
from taumpi.engine.console import Failure, Summary, Terminal


class Output(Terminal):
    """A command's console. `arguments` are those that another command needs, to work on the same analysis."""

    def __init__(
        self, arguments: Sequence[str] = (), *, as_json: bool = False, verbose: bool = False, whole_run: bool = False
    ) -> None:
        super().__init__()
        self.arguments = arguments
        self.as_json = as_json
        self.verbose = verbose
        self.whole_run = whole_run
        self.failed = False
        self.results = sys.stdout
        self.log_file = LogFile([os.path.basename(sys.argv[0]), *map(shlex.quote, sys.argv[1:])])
        self.names: Collection[str] = ()  # of the config's maps, pairs and so on
        self._failures: list[Failure] = []
        self._other_warnings: list[str] = []
        self._last_lines: list[str] = []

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

    def record(self, message: str) -> None:
        """Put a message in the log file alone."""
        if not self.muted:
            self.log_file.write(message)

    def log(self, message: str) -> None:
        self.record(message)
        if self.verbose:
            super().log(message)

    def inform(self, message: str) -> None:
        self.record(message)
        super().log(message)

    def warn(self, message: str, failures: Sequence[Failure] = ()) -> None:
        if message not in self.warnings and not failures:
            self._other_warnings.append(message)
        self._failures += failures
        super().warn(message)

    def _print(self, text: str) -> None:
        self.record(text)
        print(text, file=self.results, flush=True)

    def tell(self, line: str) -> None:
        if self.whole_run:
            self._last_lines.append(line)
        else:
            self._print(line)

    def _show_json(self, summary: Summary) -> None:
        if self.mock:
            entries = summary.data.values() if isinstance(summary.data, dict) else summary.data
            for entry in entries:
                entry["mock"] = True
        print(json.dumps(summary.data, indent=1), file=self.results, flush=True)
        if summary.aside:
            self.inform(summary.aside)

    def show(self, summary: Summary, *, brief: bool = False, last: bool = False) -> None:
        self.failed |= summary.failed
        if self.as_json:
            self._show_json(summary)
            return
        shown = summary.brief if brief else summary.text
        if self.whole_run and not self.verbose:
            self._failures += summary.failures
            result = summary.result or (shown if last else {})
            if result != shown:
                for block in self.blocks(shown):
                    self.record(block)
            shown = result
            if shown:
                print(file=sys.stderr, flush=True)  # parts the results from the progress above them
        for block in self.blocks(shown):
            self._print(block)

    def conclude(self) -> None:
        """End the output with each distinct problem, and then with where to read more."""
        if self.muted:
            return
        problems = [*failure_lines(self._failures), *warning_lines(self._other_warnings, self.names)]
        if problems and not self.verbose:  # which has shown each as it arose
            super().log("\n".join(problems) + ("\n" if self.whole_run else ""))
        for line in self._last_lines:
            self._print(line)
        if self.whole_run and self.log_file.path and self.log_file.path.exists():
            super().log(f"Log: {self.log_file.path}")

    def how_to_run(self, stage: str | None) -> str:
        line = shlex.join([f"tau-{stage or 'run'}", *self.arguments])
        return f"`{line}`, or run every stage with tau-run" if stage else f"`{line}`"
