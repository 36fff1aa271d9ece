"""The table of forecasts."""

from collections.abc import Sequence
from typing import Any

from taumpi.report.tables import Table
from taumpi.report.variants import MAIN_LABEL

TITLE = "Forecast errors, at the fiducial"
HEADINGS = {
    "variant": "variant",
    "pair": "pair",
    "likelihood": "likelihood",
    "spectra": "spectra",
    "tau": "τ",
    "sigma_tau": "σ(τ)",
    "r": "r",
    "sigma_r": "σ(r)",
}


def forecast_table(entries: Sequence[dict[str, Any]]) -> Table:
    """Return a row for each forecast. A column that none of them fills is left out."""
    shown = [key for key in HEADINGS if any(entry.get(key) is not None for entry in entries)]
    rows = []
    for entry in entries:
        cells = entry | {"variant": entry["variant"] or MAIN_LABEL, "spectra": " ".join(entry["spectra"])}
        rows.append([cells.get(key, "") for key in shown])
    return Table({HEADINGS[key]: ".3g" for key in shown}, rows)
