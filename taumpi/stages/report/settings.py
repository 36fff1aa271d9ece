"""The settings of an analysis, as the report shows them."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from taumpi.config.files import MaskSpec, WindowSpec
from taumpi.config.schema import Config
from taumpi.config.theory import Theory
from taumpi.files.in_memory import InMemoryArray
from taumpi.report import captions
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.spectra.theory import COSMOLOGY
from taumpi.workflow.selection import Selection

SETTING = {"setting": "", "value": ""}


def _cosmology_table(theory: Theory) -> Table:
    rows = [
        ["prior on τ", f"flat from {theory.tau.min:g} to {theory.tau.max:g}, on a grid of step {theory.tau.step:g}"],
        ["fiducial τ", f"{theory.fiducial_tau:g}"],
        ["10⁹ A_s e^(−2τ)", f"{theory.amplitude:g}"],
        ["prior on r", f"flat from {theory.r.min:g} to {theory.r.max:g}"]
        if theory.r
        else ["r", f"{theory.fiducial_r:g}"],
    ]
    rows += [[name, str(value)] for name, value in (COSMOLOGY | theory.camb).items()]
    return Table(SETTING, rows)


def _likelihood_table(config: Config, selection: Selection) -> Table:
    rows = []
    for name, settings in selection.likelihoods.items():
        ell = config.multipoles(settings)
        highest = config.sky.lmax if settings.uses_every_multipole else ell[-1]
        rows.append([name, settings.method, " ".join(settings.spectra), ell[0], highest])
    return Table(dict.fromkeys(("likelihood", "method", "spectra", "lowest ℓ", "highest ℓ"), ""), rows)


def _mask_in_words(mask: MaskSpec) -> str:
    if mask.path is None:
        return f"a cut in Galactic latitude that keeps {mask.galactic_fsky:.0%}"
    return mask.path.name


def _window_in_words(window: WindowSpec) -> str:
    if window.path is not None:
        return window.path.name
    return window.shape or f"a Gaussian of {window.fwhm_arcmin:g} arcmin"


def _sky_table(config: Config) -> Table:
    sky = config.sky
    rows = [
        ["sky.nside", str(sky.nside)],
        ["sky.window", _window_in_words(sky.window)],
        ["sky.band_limit", str(sky.lmax)],
        ["spectra.estimate", f"{' '.join(config.spectra.estimate)}, up to ℓ = {config.lmax}"],
    ]
    masks = {
        "polarisation_mask": sky.polarisation_mask if config.needs_polarisation else None,
        "temperature_mask": sky.temperature_mask if config.needs_temperature else None,
        "cleaning_mask": sky.cleaning_mask if any(settings.clean_with for settings in config.maps.values()) else None,
        "processing_mask": sky.processing_mask,
    }
    rows += [[f"sky.{key}", _mask_in_words(mask)] for key, mask in masks.items() if mask]
    return Table(SETTING, rows)


def _counted(value: Any) -> Any:
    """Return settings in which each list of arrays is replaced by their number."""
    if isinstance(value, Mapping):
        return {key: _counted(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    if value and all(isinstance(item, InMemoryArray) for item in value):
        return f"{len(value)} arrays"
    return [_counted(item) for item in value]


def _as_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(value, indent=indent, default=str, ensure_ascii=False)


def _lines(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield a line for each key. The table of one map, pair or likelihood takes one line for each of its own keys."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value and prefix.count(".") < 2:
            yield from _lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {_as_json(value)}"


def show_settings(page: Page, config: Config, selection: Selection) -> None:
    """Put the settings that a reader needs on the page. A file beside it has every one, with the defaults."""
    page.table("Cosmology", _cosmology_table(config.theory), captions.COSMOLOGY, name="fixed cosmology")
    page.table("Likelihoods", _likelihood_table(config, selection), captions.LIKELIHOODS)
    if config.maps:
        page.table("Sky", _sky_table(config), captions.SKY)
    given = _counted(config.model_dump(exclude_unset=True, exclude_none=True, warnings=False))
    every_setting = _counted(config.model_dump(exclude_none=True, warnings=False))
    summary = "The keys that the config sets. The JSON file also has the defaults."
    page.verbatim("Config", summary, "\n".join(_lines(given)), {"json": _as_json(every_setting, indent=1).encode()})
