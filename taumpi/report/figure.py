"""The look that all figures share. They are built without pyplot, so no display is needed."""

import math
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np

Figure: TypeAlias = Any  # Matplotlib's, which is slow to import and so is loaded only to draw

MOST_LABELS = 12  # in a legend
# Names from the config must never be read as mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def styled() -> AbstractContextManager[None]:
    """Figures are made and saved inside this, which leaves the user's own settings as they were."""
    import matplotlib

    return matplotlib.rc_context(STYLE)


def panels(
    count: int, *, columns: int = 1, size: tuple[float, float] = (7, 4), mock: bool, **subplot: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` axes, each of `size` inches, marked if it shows mock data."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    room_for_mark = 0.25 if mock else 0
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + room_for_mark), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, subplot_kw=subplot)))
    for spare in axes[count:]:
        spare.remove()
    if mock:
        mark_mock(figure)
    return figure, axes[:count]


def mark_mock(figure: Figure) -> None:
    """Say at the top of a figure that its data are mock."""
    figure.suptitle("MOCK data", color="firebrick", weight="bold", x=0.99, ha="right")


def legend(axis: Any, **options: Any) -> None:
    """Name the lines that were given a label, as far as there is room. Matplotlib would drop a name like _a."""
    lines = [line for line in axis.get_lines() if not line.get_label().startswith(("_child", "_nolegend"))]
    if len(lines) > MOST_LABELS:
        options["title"] = f"{len(lines) - MOST_LABELS} more are not named"
        options["title_fontsize"] = 7
        lines = [*lines[: MOST_LABELS - 1], lines[-1]]  # the last may be a model
    axis.legend(lines, [" " + line.get_label() for line in lines], **{"fontsize": 8, **options})
