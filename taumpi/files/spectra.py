"""Users' functions of ℓ: measured spectra, noise spectra and windows."""

import re
from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Array, Vector, dl_factor
from taumpi.config.files import TableFile, WindowSpec
from taumpi.errors import UserError
from taumpi.files.arrays import read_fits_columns, read_npy
from taumpi.files.held import File, spelling
from taumpi.files.tables import ELL_NAMES, plain_name, read_table
from taumpi.files.text import file_kind
from taumpi.files.units import to_microkelvin
from taumpi.sky.windows import cosine_window, gaussian_window

FORMS = {form: re.compile(rf"(?<![a-z]){form[0]}_?\{{?\\?(ell|l|ℓ)(?![a-z])", re.IGNORECASE) for form in ("cl", "dl")}
SQUARED_UNIT = re.compile(r"(?<![A-Za-z])(?:\\?mu ?|micro|[uµμm])?K(?:_?CMB)?\)?(?:\^|\*\*)?[2²]", re.IGNORECASE)


class SpectrumTable:
    """A table with a column of multipoles."""

    def __init__(self, spec: TableFile) -> None:
        table = read_table(spec.path)
        self.spec, self.values, self.notes = spec, table.values, table.notes
        width = table.values.shape[1]
        if spec.columns and len(spec.columns) != width:
            raise UserError(f"{spec.path} has {width} columns, but `columns` names {len(spec.columns)}.")
        self.labels = spec.columns or table.names or ["ell", *[""] * (width - 1)]
        self.names = [plain_name(label) for label in self.labels]
        place = self.find(ELL_NAMES)
        ell = self.values[:, place or 0]
        if place is None or not (np.isfinite(ell).all() and (ell == ell.round()).all() and ell.min() >= 0):
            raise UserError(f"{spec.path} needs a column of whole multipoles, named ell or placed first.")
        if len(set(ell)) < len(ell):
            raise UserError(f"{spec.path} lists a multipole twice. Keep one table in a file.")
        self.ell = ell.astype(int)
        self.others = [column for column in range(width) if column != place]

    def find(self, names: Sequence[str] | set[str]) -> int | None:
        found = [column for column, name in enumerate(self.names) if name in names]
        if len(found) > 1 and self.names[found[0]]:
            raise UserError(f"{self.spec.path} has two columns for {self.names[found[0]]}. Rename them with `columns`.")
        return found[0] if len(found) == 1 else None

    def no_column(self, wanted: str) -> UserError:
        has = f"has columns {', '.join(self.labels)}" if all(self.labels) else "does not name all its columns"
        return UserError(
            f"{self.spec.path} {has}. Which is {wanted}? Pick one with `column`, "
            f'or name them all, as in columns = ["ell", "EE", "EE_sigma"].'
        )

    def _form(self, column: int) -> str:
        for text in (self.labels[column], " ".join(self.labels)):
            stated = [form for form, pattern in FORMS.items() if pattern.search(text)]
            if len(stated) == 1:
                if self.spec.form not in (None, stated[0]):
                    raise UserError(
                        f"{self.spec.path} labels its columns {stated[0].title()}, against `form`. Mend one."
                    )
                return stated[0]
        stated = [form for form, pattern in FORMS.items() if pattern.search(self.notes)]
        if re.search(r"(ell|l|ℓ) ?\*? ?\(\\?(ell|l|ℓ) ?\+ ?1\)", self.notes, re.IGNORECASE):
            stated = ["dl"]
        if self.spec.form or len(stated) == 1:
            return self.spec.form or stated[0]
        raise UserError(
            f"{self.spec.path} does not say whether it holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π.\n"
            f'Say which: {{ path = {spelling(self.spec.path)}, form = "Dl" }}'
        )

    def _scale(self, column: int) -> float:
        for text in (self.labels[column], self.notes):
            scales = set(map(to_microkelvin, [self.spec.unit] if self.spec.unit else SQUARED_UNIT.findall(text)))
            if len(scales) > 1:
                raise UserError(f'{self.spec.path} mentions several units. Say which, as in unit = "uK".')
            if scales:
                return (scales.pop() or 1) ** 2
        return 1.0

    def cl(self, column: int, lmax: int) -> Vector:
        """Return a column as C_ℓ in µK² for ℓ = 0 to lmax, NaN where the table has none."""
        rows = (self.ell >= 2) & (self.ell <= lmax)
        ell, spectrum = self.ell[rows], np.full(lmax + 1, np.nan)
        spectrum[ell] = self.values[rows, column] * self._scale(column)
        if self._form(column) == "dl":
            spectrum[ell] /= dl_factor(ell)
        return spectrum


def read_measured(spec: TableFile, spectra: Sequence[str], lmax: int) -> dict[str, Array]:
    """Return C_ℓ for ℓ = 2 to lmax under "EE" and so on, and errors under "EE_sigma" where there are any."""
    table, found = SpectrumTable(spec), {}
    alone = len(spectra) == 1 or "EE" in spectra  # an unlabelled column can only be this one
    for name in spectra:
        key, is_default = name.lower(), alone and name == ("EE" if "EE" in spectra else spectra[0])
        column = table.find([plain_name(spec.column) if spec.column and is_default else key])
        if column is None and is_default and not spec.column and len(table.others) == 1:
            column = table.others[0] if not table.names[table.others[0]] else None
        if column is None and is_default and not spec.column and all(table.labels):
            column = table.find([""])
        if column is not None:
            found[name] = table.cl(column, lmax)[2:]
            words = ("sigma", "err", "error", "σ")
            error = table.find([*(f"{key}_{w}" for w in words), *(f"{w}_{key}" for w in words), *words * is_default])
            if error is not None:
                found[f"{name}_sigma"] = table.cl(error, lmax)[2:]
    if not found:
        raise table.no_column(" or ".join(spectra))
    if any(np.isinf(values).any() for values in found.values()):
        raise UserError(f"{spec.path} holds an infinite value.")
    return found


def read_noise_spectrum(spec: TableFile, lmax: int) -> Vector:
    """Return N_ℓ in µK² from ℓ = 0. Beyond the table's last multipole it stays at its last value."""
    table = SpectrumTable(spec)
    column = table.find([plain_name(spec.column)] if spec.column else ["ee", "noise"])
    if column is None and (spec.column or len(table.others) != 1):
        raise table.no_column(spec.column or "the noise")
    spectrum = table.cl(table.others[0] if column is None else column, max(2, min(lmax, table.ell.max())))
    bad = np.flatnonzero(~(np.isfinite(spectrum[2:]) & (spectrum[2:] >= 0)))
    if len(bad):
        raise UserError(f"{spec.path}: the noise at ℓ = {bad[0] + 2} is missing or negative.")
    return np.concatenate([[0, 0], np.pad(spectrum[2:], (0, lmax + 1 - len(spectrum)), mode="edge")])


def read_window(spec: WindowSpec, nside: int, lmax: int) -> Array:
    """Return the T and P windows, (2, ℓ)."""
    if spec.path is not None:
        return _window_from_file(spec.path, lmax)
    if spec.fwhm_arcmin is not None:
        return gaussian_window(spec.fwhm_arcmin, lmax)
    return cosine_window(nside, lmax) if spec.shape == "cosine" else np.ones((2, lmax + 1))


def _window_from_file(path: File, lmax: int) -> Array:
    kind = file_kind(path)
    readers = {"fits": read_fits_columns, "npy": read_npy}
    columns = readers[kind](path) if kind in readers else read_table(path).values.T
    columns = np.atleast_2d(columns)
    columns = columns.T if len(columns) > columns.shape[1] else columns
    ell = columns[0]
    if len(columns) > 1 and (ell == ell.round()).all() and ell.max() > 2:  # the first column is ℓ
        columns, ell = columns[1:, np.argsort(ell)], np.sort(ell)
        if ell[0] not in (0, 1, 2) or (np.diff(ell) != 1).any():
            raise UserError(f"{path} must list every multipole from 2 or below.")
        columns = np.pad(columns, ((0, 0), (int(ell[0]), 0)), constant_values=1)
    window = columns[[0, min(1, len(columns) - 1)], : lmax + 1]
    if not np.isfinite(window).all() or window.shape[1] < 3 or not 0.3 < window[:, 2].min() <= window.max() < 1.5:
        raise UserError(f"{path} is not a window: it should start near 1 at low ℓ, in columns for T and then E.")
    if window.shape[1] <= lmax and np.abs(window[:, -1]).max() > 1e-3:
        raise UserError(
            f"{path} ends at ℓ = {window.shape[1] - 1}, short of {lmax}. Extend it, or lower sky.band_limit."
        )
    return np.pad(window, ((0, 0), (0, lmax + 1 - window.shape[1])))
