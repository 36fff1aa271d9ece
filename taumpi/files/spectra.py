"""Users' measured spectra and noise spectra."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.files.fits_files import ask_for_extension
from taumpi.files.headers import Reading
from taumpi.files.labels import SPECTRUM, error_of, is_one_sided
from taumpi.files.spectrum_columns import NoMultipoles
from taumpi.files.spectrum_tables import SpectrumTable
from taumpi.files.tables import read_tables, read_those_that_fit

NOISE_NAMES = ("noise", "noise_ee", "ee_noise", "nl_ee", "n_l_ee", "nlee", "n_ee")
OTHER_SPECTRUM = re.compile(r"[tebpd]x?[tebpd]|(phi){1,2}|[te]phi")  # a name that cannot be that of a noise
# Words by which a remark may speak of a spectrum without its two letters.
FIELD_WORDS = {
    "TT": r"(?<!thermodynamic )(?<!antenna )(?<!brightness )temperature|intensity",
    "TE": r"\bT ?[x×-] ?E\b",
    "EE": r"\bE[- ]?modes?\b|gradient",
    "BB": r"\bB[- ]?modes?\b|\bcurl\b",
}


def _tables(spec: TableFile, reading: Reading | None) -> list[SpectrumTable]:
    """Return a file's tables. An extension that is no table of spectra is passed over, if there is another."""
    as_spectra = partial(SpectrumTable, spec=spec, reading=reading or Reading(spec.path))
    return read_those_that_fit(as_spectra, read_tables(spec.path, spec.extension), NoMultipoles)


def _only_source(
    tables: list[SpectrumTable], column_of: Callable[[SpectrumTable], int | None], lmax: int, what: str
) -> tuple[SpectrumTable, int] | None:
    """Return the table and the column that hold `what` is wanted. Among several extensions the user must choose."""
    columns = [(table, column_of(table)) for table in tables]
    sources = [(table, column) for table, column in columns if column is not None]
    at_low_ell = [(table, column) for table, column in sources if table.reaches_below(lmax)]
    if len(at_low_ell) > 1:
        raise ask_for_extension(tables[0].spec.path, what, [table.extension for table, _ in at_low_ell])
    return next(iter(at_low_ell or sources), None)


def _spectra_in_name(table: SpectrumTable, column: int) -> list[str]:
    return [word.upper() for word in table.names[column].split("_") if re.fullmatch(SPECTRUM, word)]


def _doubt_remarks(table: SpectrumTable, column: int, allowed: Sequence[str], name: str) -> None:
    """Refuse to take a column that names no spectrum as `name`, if a remark speaks of one that is not `allowed`."""
    description = table.columns.details[column] if table.header.is_text else ""
    for line in (*table.header.statements, *table.header.free_text, description):
        for spectrum in SPECTRUM.upper().split("|"):
            words = "|".join([rf"(?<![a-z]){spectrum}(?![a-z])", FIELD_WORDS.get(spectrum, "(?!)")])
            if spectrum not in allowed and re.search(words, line, re.IGNORECASE):
                raise table.reading.ask_about(line, "spectrum", table.columns.example(column, name))


def _unnamed_column(table: SpectrumTable) -> int | None:
    """Return the one column whose label names no spectrum, unless others have no label at all."""
    texts = zip(table.labels, table.columns.details, strict=True)
    is_described = all(label or detail for label, detail in texts)
    return table.find([""]) if is_described or len(table.data_columns) == 1 else None


def _preferring(default: str | None, spectra: list[str]) -> list[str]:
    return [default] if default and default in spectra else spectra[:1]


def _column_of(table: SpectrumTable, name: str, default: str | None) -> int | None:
    """Return the column of a spectrum. One that names none holds that which the header states, or the default."""
    of_unnamed_column = table.subjects or ([default] if default else [])
    if table.spec.column:
        picked = table.picked()
        if picked is not None and name in (_spectra_in_name(table, picked) or _preferring(default, of_unnamed_column)):
            return picked
        if picked is None and name == default:
            return None
    column = table.find([name.lower()])
    if column is not None or table.spec.column:
        return column
    if name not in of_unnamed_column:
        return None
    column = _unnamed_column(table)
    if column is not None and len(table.subjects) > 1:
        raise table.no_column(name, name)
    if column is not None and not table.subjects:
        _doubt_remarks(table, column, [name], name)
    return column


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


def _refuse_zeros(spec: TableFile, is_zero: Array, what: str, remedy: str = "set zero_is_unset = true") -> None:
    """Refuse zeros that may only pad a table, unless the config says what they are. `is_zero` starts at ℓ = 2."""
    if spec.zero_is_unset is None and is_zero.any() and not is_zero.all():
        raise UserError(
            f"{spec.path}: {what} is zero at {is_zero.sum()} multipoles, from ℓ = {is_zero.argmax() + 2}.\n"
            f"If those zeros only pad the table, {remedy}. If they are meant, set zero_is_unset = false."
        )


def _padding_of(spectrum: Vector) -> Array:
    """Return where a measured spectrum is zero, if two zeros start or end it. One alone may come from rounding."""
    listed = spectrum[np.isfinite(spectrum)]
    is_padded = len(listed) > 2 and listed.any() and not (listed[:2].any() and listed[-2:].any())
    return (spectrum == 0) & is_padded


def read_measured(
    spec: TableFile, spectra: Sequence[str], lmax: int, reading: Reading | None = None
) -> dict[str, Array]:
    """Return C_ℓ for ℓ = 2 to lmax under "EE" and so on, and errors under "EE_sigma" where there are any.

    Asymmetric errors are averaged.
    """
    tables = _tables(spec, reading)
    default = _default_spectrum(spectra)
    measured = {}
    for name in spectra:
        source = _only_source(tables, partial(_column_of, name=name, default=default), lmax, name)
        if source is None:
            continue
        table, column = source
        measured[name] = table.cl(column, lmax, name)[2:]
        _refuse_zeros(spec, _padding_of(measured[name]), name)
        errors = _errors_of(table, name, column, name == default)
        if errors:
            role = f"{name}'s asymmetric error" if len(errors) > 1 else f"{name}'s error"
            measured[f"{name}_sigma"] = np.abs([table.cl(error, lmax, role)[2:] for error in errors]).mean(axis=0)
    if not measured:
        raise tables[0].no_column(spec.column or " or ".join(spectra), default or spectra[0])
    return measured


def _refuse_if_it_may_be_the_signal(table: SpectrumTable, column: int) -> None:
    """Refuse to take the column EE as noise if another could be the noise, as in a forecast's table."""
    for other in table.data_columns:
        is_spectrum_or_error = OTHER_SPECTRUM.fullmatch(table.names[other]) or error_of(table.labels[other]) is not None
        is_passed_over_by_the_user = table.spec.columns and table.names[other] not in NOISE_NAMES
        if not is_spectrum_or_error and not is_passed_over_by_the_user:
            label = table.labels[other]
            problem = f"has the columns {table.labels[column]} and {label}, and either could be the noise"
            raise table.reading.ask(problem, f'column = "{label}"')


def _noise_column(table: SpectrumTable) -> int | None:
    """Return the column with the noise of E. A table's only column serves, unless it is of temperature."""
    is_of_temperature = bool(table.subjects) and not {"EE", "BB"} & set(table.subjects)
    if table.spec.column:
        is_another_extension = is_of_temperature and table.extension and not table.spec.extension
        return None if is_another_extension else table.picked()
    column = table.find(["ee"])
    if column is not None:
        _refuse_if_it_may_be_the_signal(table, column)
        return column
    column = table.find(NOISE_NAMES)
    if column is None and len(table.data_columns) == 1:
        (column,) = table.data_columns
    if column is None:
        return None
    in_its_name = _spectra_in_name(table, column)
    if in_its_name or table.spec.columns:
        return column if not in_its_name or {"EE", "BB"} & set(in_its_name) else None
    if not table.subjects and table.names[column] not in NOISE_NAMES:
        _doubt_remarks(table, column, ["EE", "BB", "EB"], "EE")
    return None if is_of_temperature else column


def read_noise_spectrum(spec: TableFile, lmax: int, reading: Reading | None = None) -> Vector:
    """Return N_ℓ in µK² from ℓ = 0. Beyond the table's last multipole it stays at its last value."""
    tables = _tables(spec, reading)
    named_for_e = [table for table in tables if table.subjects == ["EE"]]
    source = _only_source(named_for_e, _noise_column, lmax, "the noise")
    if source is None:
        source = _only_source(tables, _noise_column, lmax, "the noise")
    if source is None:
        raise tables[0].no_column(spec.column or "the noise of E", "EE")
    table, column = source
    last_multipole = int(table.multipoles(lmax).max())
    spectrum = table.cl(column, max(2, min(lmax, last_multipole)), "noise")[2:]
    if spec.zero_is_unset and np.isfinite(spectrum).any():
        spectrum = spectrum[: np.flatnonzero(np.isfinite(spectrum))[-1] + 1]  # the table ends where its padding starts
    bad = np.flatnonzero(~(np.isfinite(spectrum) & (spectrum >= 0)))
    if len(bad):
        raise UserError(
            f"{spec.path}: the noise at ℓ = {bad[0] + 2} is missing or negative. The mask couples the multipoles, so "
            "every one from 2 needs its noise. Give a large value to those that the map does not measure."
        )
    if np.trim_zeros(spectrum, "b").all():
        _refuse_zeros(spec, spectrum == 0, "the noise")
    else:
        _refuse_zeros(spec, spectrum == 0, "the noise", "put a large noise in their place")
    return np.concatenate([[0, 0], np.pad(spectrum, (0, lmax - 1 - len(spectrum)), mode="edge")])
