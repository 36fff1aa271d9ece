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


def forecast_sentence(entries: Sequence[dict[str, Any]]) -> str:
    """Return the sentences that give the first forecast, and say what a forecast is worth."""
    if not entries:
        return ""
    first = entries[0]
    of_r = f" and σ(r) = {first['sigma_r']:.2g}" if first.get("sigma_r") is not None else ""
    return (
        f"{first['pair']} with {first['likelihood']} would give an error of σ(τ) = {first['sigma_tau']:.2g}{of_r}. "
        "A forecast counts the noise and the sky's own variance, and no foreground or systematic that is left."
    )


def forecast_table(entries: Sequence[dict[str, Any]]) -> Table:
    """Return a row for each forecast. A column that none of them fills is left out."""
    shown = [key for key in HEADINGS if any(entry.get(key) is not None for entry in entries)]
    rows = []
    for entry in entries:
        cells = entry | {"variant": entry["variant"] or MAIN_LABEL, "spectra": " ".join(entry["spectra"])}
        rows.append([cells.get(key, "") for key in shown])
    return Table({HEADINGS[key]: ".3g" for key in shown}, rows)
