"""Where a run's progress, warnings and summaries go."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

LOG_INTERVAL = 20.0  # seconds between lines of progress: a job's log needs few


@dataclass(frozen=True)
class Failure:
    """One of the checks that something has failed."""

    name: str
    subject: str  # such as a pair
    message: str


@dataclass(frozen=True)
class Summary:
    """What a stage has found, as text by title."""

    text: dict[str, str] = field(default_factory=dict)
    brief: dict[str, str] = field(default_factory=dict)  # what the log of a whole run has in its place
    result: dict[str, str] = field(default_factory=dict)  # what a whole run prints. Most stages have none
    failures: Sequence[Failure] = ()  # which a whole run lists at its end
    data: Any = None  # for --json
    failed: bool = False  # a result must not be trusted
    aside: str = ""  # for the log, when the data are printed in place of the text


class Console:
    """The receiver of all that a run says. This base class is silent, and only keeps the warnings."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.mock = False  # the data are mock, so every title says so
        self.muted = False  # on every rank but the root
        self._logged: set[str] = set()

    def log(self, message: str) -> None:
        """Record a detail of what the run is doing."""

    def inform(self, message: str) -> None:
        """Say something that every user should see, such as how far the run has come."""
        self.log(message)

    def log_once(self, message: str) -> None:
        """Log a message, unless it has been logged in this way before."""
        if message not in self._logged:
            self._logged.add(message)
            self.log(message)

    def tell(self, line: str) -> None:
        """Give a result that is no table, such as the path of a file."""

    def warn(self, message: str, failures: Sequence[Failure] = ()) -> None:
        """Keep and log a warning, once. If it tells of failed checks, those are its `failures`."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.log(f"warning: {message}")

    def distrust(self, message: str, subject: str, failed_checks: Mapping[str, str]) -> None:
        """Warn that a `subject` has failed some checks, whose messages are given by name."""
        self.warn(message, [Failure(name, subject, finding) for name, finding in failed_checks.items()])

    def show(self, summary: Summary, *, brief: bool = False, last: bool = False) -> None:
        """Give a stage's results: in `brief` within a whole run, of which it may be the `last` stage."""

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        """Yield a function that takes the number of tasks done."""
        yield lambda done: None

    def how_to_run(self, stage: str | None) -> str:
        """Tell the user how to run a stage, or all of them."""
        return f'`run(until="{stage}")`' if stage else "`run()`"


class Terminal(Console):
    """A console that prints results to stdout, and all else to stderr. In a file, progress comes as whole lines."""

    def log(self, message: str) -> None:
        if not self.muted:
            print(message + "\n", end="", file=sys.stderr, flush=True)  # in one write, so that the line stays whole

    def tell(self, line: str) -> None:
        print(line, flush=True)

    def blocks(self, texts: Mapping[str, str]) -> list[str]:
        """Return each text under its title."""
        label = "[MOCK data] " if self.mock else ""
        return [f"{label}{title}\n{body}".rstrip() + "\n" for title, body in texts.items()]

    def show(self, summary: Summary, *, brief: bool = False, last: bool = False) -> None:
        for block in self.blocks(summary.brief if brief else summary.text):
            self.tell(block)

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        if sys.stderr.isatty():
            from tqdm import tqdm

            with tqdm(total=total, desc=label, miniters=1, delay=0.2, ncols=80, smoothing=0, leave=False) as bar:
                yield lambda done: bar.update(done - bar.n)
            return
        start = time.monotonic()
        last_line_at = start

        def log_progress(done: int) -> None:
            nonlocal last_line_at
            now = time.monotonic()
            if done < total and now - last_line_at >= LOG_INTERVAL:
                last_line_at = now
                seconds_to_go = (now - start) * (total / done - 1)
                self.inform(f"  {label}: {done} of {total} done, about {seconds_to_go:.0f} s to go")

        yield log_progress
