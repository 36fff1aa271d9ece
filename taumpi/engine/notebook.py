"""Progress in a Jupyter notebook, as one bar that needs no widgets."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from taumpi.engine.console import Console, Terminal

REDRAW_INTERVAL = 0.2  # seconds


def in_notebook() -> bool:
    """Say whether this process is the kernel of a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Notebook(Console):
    """A console that shows only a progress bar."""

    _display: Any = None
    _drawn_at = 0.0

    def _draw(self, markup: str) -> None:
        from IPython.display import HTML, display

        self._drawn_at = time.monotonic()
        if self._display is None:
            self._display = display(HTML(markup), display_id=True)
        else:
            self._display.update(HTML(markup))

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        def bar(done: int) -> None:
            if not done or time.monotonic() - self._drawn_at > REDRAW_INTERVAL:
                self._draw(f'<progress value="{done}" max="{total}"></progress> {html.escape(label)}: {done}/{total}')

        bar(0)
        try:
            yield bar
        finally:
            self._draw("")


class VerboseNotebook(Notebook, Terminal):
    """The bar, and all that a command would print."""
