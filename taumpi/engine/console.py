"""Where a run's progress, warnings and summaries go."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

LOG_INTERVAL = 20.0  # seconds between lines of progress: a job's log needs few


@dataclass(frozen=True)
class Summary:
    """What a stage has found, as text by title."""

    text: dict[str, str] = field(default_factory=dict)
    brief: dict[str, str] = field(default_factory=dict)  # what a whole run shows in its place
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
        """Say what the run is doing."""

    def log_once(self, message: str) -> None:
        """Log a message, unless it has been logged in this way before."""
        if message not in self._logged:
            self._logged.add(message)
            self.log(message)

    def tell(self, line: str) -> None:
        """Give a result that is no table, such as the path of a file."""

    def warn(self, message: str) -> None:
        """Keep and log a warning, once."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.log(f"warning: {message}")

    def show(self, summary: Summary, *, brief: bool = False) -> None:
        """Give a stage's results."""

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

    def show(self, summary: Summary, *, brief: bool = False) -> None:
        label = "[MOCK data] " if self.mock else ""
        texts = summary.brief if brief else summary.text
        for title, body in texts.items():
            self.tell(f"{label}{title}\n{body}".rstrip() + "\n")

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        if sys.stderr.isatty():
            from tqdm import tqdm

            with tqdm(total=total, desc=label, miniters=1, delay=0.2, ncols=80, smoothing=0) as bar:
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
                self.log(f"{label}: {done} of {total} done, about {seconds_to_go:.0f} s to go")

        yield log_progress
