"""The table of forecasts."""

from collections.abc import Sequence
from typing import Any

from taumpi.report.tables import Table
from taumpi.report.variants import MAIN

TITLE = "Forecast errors, at the fiducial"
HEADINGS = {"variant": "variant", "pair": "pair", "likelihood": "likelihood", "spectra": "spectra"}
HEADINGS |= {"tau": "τ", "sigma_tau": "σ(τ)", "r": "r", "sigma_r": "σ(r)"}


def forecast_table(entries: Sequence[dict[str, Any]]) -> Table:
    shown = [key for key in HEADINGS if any(entry.get(key) is not None for entry in entries)]
    cells = [entry | {"variant": entry["variant"] or MAIN, "spectra": " ".join(entry["spectra"])} for entry in entries]
    return Table({HEADINGS[key]: ".3g" for key in shown}, [[own.get(key, "") for key in shown] for own in cells])
