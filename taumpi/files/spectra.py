"""Users' measured spectra and noise spectra."""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.files.headers import Reading
from taumpi.files.labels import error_of, is_one_sided, plain_name
from taumpi.files.spectrum_tables import SpectrumTable
from taumpi.files.tables import read_tables

NOISE_NAMES = ("ee", "noise", "noise_ee", "ee_noise", "nl_ee", "n_l_ee", "nlee", "n_ee")


def _tables(spec: TableFile, reading: Reading | None) -> list[SpectrumTable]:
    reading = reading or Reading(spec.path)
    return [SpectrumTable(table, spec, reading) for table in read_tables(spec.path)]


def _column_of(table: SpectrumTable, name: str, default: str | None) -> int | None:
    """Return the column of a spectrum. One that names none holds that of which the header speaks, or the default."""
    if table.spec.column and name == default:
        return table.find([plain_name(table.spec.column)])
    column = table.find([name.lower()])
    if column is not None or table.spec.column:
        return column
    subjects = table.subjects
    in_unnamed_column = default if default in subjects or not subjects else "".join(subjects)
    if name != in_unnamed_column:
        return None
    is_described = all(label or detail for label, detail in zip(table.labels, table.details, strict=True))
    return table.find([""]) if is_described or len(table.data_columns) == 1 else None


def _errors_of(table: SpectrumTable, name: str, column: int, is_default: bool) -> list[int]:
    """Return one column of errors, or a lower and an upper. Errors that name no spectrum follow their values."""
    named_spectra = {place: error_of(table.labels[place]) for place in table.data_columns}
    errors = [place for place, spectrum in named_spectra.items() if spectrum == name.lower()]
    if not errors:
        value_columns = [place for place, spectrum in named_spectra.items() if spectrum is None]
        next_values = min((place for place in value_columns if place > column), default=len(table.names))
        for place, spectrum in named_spectra.items():
            if spectrum != "":
                continue
            follows_these_values = column < place < next_values
            if follows_these_values or (is_default and place < min(value_columns)) or len(value_columns) == 1:
                errors.append(place)
    is_asymmetric = len(errors) == 2 and all(is_one_sided(table.labels[place]) for place in errors)
    if len(errors) > 1 and not is_asymmetric:
        raise UserError(f"{table.spec.path} has several columns for the errors of {name}. Rename them with `columns`.")
    return errors


def _default_spectrum(spectra: Sequence[str]) -> str | None:
    if "EE" in spectra:
        return "EE"
    return spectra[0] if len(spectra) == 1 else None


def read_measured(
    spec: TableFile, spectra: Sequence[str], lmax: int, reading: Reading | None = None
) -> dict[str, Array]:
    """Return C_ℓ for ℓ = 2 to lmax under "EE" and so on, and errors under "EE_sigma" where there are any.

    Asymmetric errors are averaged. Of several extensions, the first that has a spectrum gives it.
    """
    tables = _tables(spec, reading)
    default = _default_spectrum(spectra)
    measured = {}
    for name in spectra:
        for table in tables:
            column = _column_of(table, name, default)
            if column is None:
                continue
            measured[name] = table.cl(column, lmax, name)[2:]
            errors = _errors_of(table, name, column, name == default)
            if errors:
                role = f"{name}'s asymmetric error" if len(errors) > 1 else f"{name}'s error"
                measured[f"{name}_sigma"] = np.abs([table.cl(error, lmax, role)[2:] for error in errors]).mean(axis=0)
            break
    if not measured:
        raise tables[0].no_column(" or ".join(spectra))
    return measured


def _noise_column(table: SpectrumTable) -> int | None:
    """Return the column with the noise of E. A table's only column serves, unless it is of temperature."""
    if table.spec.column:
        return table.find([plain_name(table.spec.column)])
    column = table.find(NOISE_NAMES)
    if column is not None or len(table.data_columns) != 1:
        return column
    (only_column,) = table.data_columns
    in_its_name = {word.upper() for word in table.names[only_column].split("_")} & {"TT", "TE", "EE", "BB"}
    spectra = in_its_name or set(table.subjects)
    return only_column if not spectra or spectra & {"EE", "BB"} else None


def read_noise_spectrum(spec: TableFile, lmax: int, reading: Reading | None = None) -> Vector:
    """Return N_ℓ in µK² from ℓ = 0. Beyond the table's last multipole it stays at its last value."""
    tables = _tables(spec, reading)
    for table in tables:
        column = _noise_column(table)
        if column is not None:
            break
    else:
        raise tables[0].no_column(spec.column or "the noise of E")
    last_multipole = int(table.multipoles(lmax).max())
    spectrum = table.cl(column, max(2, min(lmax, last_multipole)), "noise")
    bad = np.flatnonzero(~(np.isfinite(spectrum[2:]) & (spectrum[2:] >= 0)))
    if len(bad):
        raise UserError(f"{spec.path}: the noise at ℓ = {bad[0] + 2} is missing or negative.")
    return np.concatenate([[0, 0], np.pad(spectrum[2:], (0, lmax + 1 - len(spectrum)), mode="edge")])
