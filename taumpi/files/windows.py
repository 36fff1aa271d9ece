"""Windows, beams and transfer functions from the config: a shape, or a file."""

import json
import re

import numpy as np

from taumpi.arrays import Array, Matrix, extended
from taumpi.config.files import TransferFile, WindowSpec
from taumpi.errors import UserError
from taumpi.files.column_names import is_nameless
from taumpi.files.fits_files import ask_for_extension
from taumpi.files.headers import Reading, mark_unset
from taumpi.files.labels import ELL_NAMES, ERROR, SPECTRUM, plain_name
from taumpi.files.tables import read_tables
from taumpi.files.text_tables import Table
from taumpi.sky.windows import cosine_window, gaussian_window

FIELDS = {
    "T": "t|i|tt|[bw]l?t|temp|temperature|intensity|spin0",
    "E": "e|p|ee|[bw]l?[ep]|pol|polari[sz]ation|grad|gradient|spin2",
    "B": "b|bb|curl",
    "other": "te|tb|eb|unused",
}
MOST_UNNAMED_COLUMNS = 4  # T, E, B and TE, as healpy gives a beam. More may be those of several channels
LEAST_TRANSFER = 1e-6  # stands for 0, so that no weighted mode is left without variance
# A label or a remark which speaks of the window's square.
SQUARE = r"squared?\b|\b[bw]_?\{?\\?(l|ell|ℓ)\}?\|?(\^|\*\*)?[2²]"


def _field_of(name: str) -> str | None:
    words = re.sub(r"(^|_)[bw]_?l(?=_|$)|^b(?=_)", "", plain_name(name)).split("_")  # the B of B_ℓ is not the field
    if any(ERROR.fullmatch(word) for word in words):
        return "other"
    for field, pattern in FIELDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return field
    return None


def _example_of_names(width: int, places: list[int], fields: str) -> str:
    """Return a value of `columns` that fits a file whose columns of values are at these `places`."""
    names = ["unused" if place in places else "ell" for place in range(width)]
    for place, field in zip(places, fields, strict=False):
        names[place] = field
    return f"columns = {json.dumps(names)}"


def _may_hold_a_window(table: Table) -> bool:
    """Say whether some column has the size of a window. An array may hold it as a row."""
    columns = [*table.values.T, *([] if table.names else table.values)]
    return any(len(column) > 2 and 0.3 < np.nanmax(column, initial=0) < 1.5 for column in columns)


def _only_table(spec: WindowSpec | TransferFile) -> Table:
    """Return the file's table. Among extensions that could be windows, and that differ, the user must choose."""
    assert spec.path is not None
    tables = read_tables(spec.path, spec.extension)
    first, *others = [table for table in tables if _may_hold_a_window(table)] or tables
    if not all(np.array_equal(other.values, first.values, equal_nan=True) for other in others):
        raise ask_for_extension(spec.path, "the window", [table.extension for table in (first, *others)])
    return first


class WindowReader:
    """Reads a window's file. Its columns are chosen when it is made, and `read` takes their values."""

    def __init__(self, spec: WindowSpec | TransferFile) -> None:
        assert spec.path is not None
        self.path = spec.path
        self.reading = Reading(spec.path)
        table = _only_table(spec)
        columns = table.values.T
        if len(columns) > columns.shape[1] and not table.names:  # an array may hold them as rows
            columns = columns.T
        names = spec.columns or table.names or [""] * len(columns)
        if len(names) != len(columns):
            raise UserError(f"{self.path} has {len(columns)} columns, but `columns` names {len(names)}.")
        mark_unset(columns, self.reading.missing(table.header, spec.missing))
        names = ["" if is_nameless(name) and name != "ℓ" else name for name in names]
        self._ell, places = self._multipoles(columns, names)
        chosen = self._choose(columns, names, places)
        for field, place in zip("TEB", chosen, strict=False):
            self.reading.note("columns", f"{field} = {names[place] or f'no. {place + 1}'}")
        self._window = columns[chosen]
        if spec.squared is None:
            for place in chosen:
                self._refuse_if_it_may_be_squared(names[place], "".join(table.details[place : place + 1]))
            self.reading.doubt(SQUARE, table.header, "squared = true")
        self._is_squared = spec.squared
        self.reading.note("", "b_ℓ², whose root is taken" if spec.squared else "b_ℓ")

    def _refuse_if_it_may_be_squared(self, name: str, detail: str) -> None:
        label = f"{name} {detail}"
        is_named_as_a_spectrum = re.search(rf"(^|_)({SPECTRUM})(_|$)", plain_name(name))
        if is_named_as_a_spectrum or re.search(SQUARE, label.lower()):
            raise self.reading.ask(
                f"has the column {label.strip()}, which may hold b_ℓ or its square", "squared = true"
            )

    def _multipoles(self, columns: Matrix, names: list[str]) -> tuple[Array, list[int]]:
        """Return ℓ for each row, and the places of the other columns."""
        place = next((place for place, name in enumerate(names) if plain_name(name) in ELL_NAMES), None)
        if place is None and len(columns) > 1 and (columns[0] % 1 == 0).all() and columns[0].max() > 2:
            place = 0
        ell = np.arange(columns.shape[1]) if place is None else columns[place]
        if ell.min() not in (0, 1, 2) or (np.diff(np.sort(ell)) != 1).any():
            raise UserError(f"{self.path} must list every multipole from 2 or below. Bandpowers are no window.")
        return ell, [other for other in range(len(columns)) if other != place]

    def _candidates(self, names: list[str], places: list[int]) -> tuple[list[int], list[int]]:
        """Return the columns that may hold T's window, and those that may hold E's."""
        if not any(names[place] for place in places):
            return (places[:1], places[1:2]) if len(places) <= MOST_UNNAMED_COLUMNS else (places, places)
        of_t = [place for place in places if _field_of(names[place]) == "T"]
        of_e = [place for place in places if _field_of(names[place]) == "E"]
        unknown = [place for place in places if _field_of(names[place]) is None]
        if of_t or of_e:
            return of_t or unknown, of_e or unknown
        return places if len(places) == 1 else unknown, []

    def _choose(self, columns: Matrix, names: list[str], places: list[int]) -> list[int]:
        """Return the columns for T and for E. One serves for both if the file has no other."""
        of_t, of_e = self._candidates(names, places)

        def agree(candidates: list[int]) -> bool:
            return all(np.array_equal(columns[place], columns[candidates[0]]) for place in candidates[1:])

        if not (of_t or of_e) or not agree(of_t) or not agree(of_e):
            listed = ", ".join(name or f"no. {place + 1}" for place, name in enumerate(names))
            problem = f"has the columns {listed}, which do not show the windows of T and of E"
            raise self.reading.ask(problem, _example_of_names(len(names), places, "TE"))
        return [(of_t or of_e)[0], (of_e or of_t)[0]]

    def _amplitudes(self) -> Array:
        """Return the chosen columns from ℓ = 0 to the file's end."""
        in_order = self._window[:, np.argsort(self._ell)]
        amplitudes = np.pad(in_order, ((0, 0), (int(self._ell.min()), 0)), constant_values=1)
        return np.sqrt(np.maximum(amplitudes, 0)) if self._is_squared else amplitudes

    def read(self, lmax: int, wanted: int | None = None) -> Array:
        """Return the T and P windows, (2, ℓ) from 0 to `lmax`, or to a higher ℓ that is `wanted` but may be lacking."""
        amplitudes = self._amplitudes()
        window = amplitudes[:, : lmax + 1]
        if not np.isfinite(window).all():
            raise UserError(f"{self.path} has no number at ℓ = {(~np.isfinite(window)).any(axis=0).argmax()}.")
        if window.shape[1] < 3 or not 0.3 < window[:, 2].min() <= window.max() < 1.5:
            raise UserError(
                f"{self.path} is not a window: it should start near 1 at low ℓ, in columns for T and then E."
            )
        if window.shape[1] <= lmax and np.abs(window[:, -1]).max() > 1e-3:
            raise UserError(
                f"{self.path} ends at ℓ = {window.shape[1] - 1}, short of {lmax}. Extend it, or lower sky.band_limit."
            )
        padded = np.pad(amplitudes, ((0, 0), (0, max(lmax + 1 - amplitudes.shape[1], 0))))
        return extended(np.nan_to_num(padded), wanted or lmax)


class TransferReader(WindowReader):
    """Reads a transfer function, which is written as a window is and may also have a column for B."""

    def _choose(self, columns: Matrix, names: list[str], places: list[int]) -> list[int]:
        """Return the columns for T, E and B. Without its own, B has E's."""
        of_t, of_e = super()._choose(columns, names, places)
        if not any(names[place] for place in places):
            of_b = places[2:]
        else:
            of_b = [place for place in places if _field_of(names[place]) == "B"]
        if len(of_b) > 1:
            raise self.reading.ask("has several columns that may be B's", _example_of_names(len(names), places, "TEB"))
        self._leaves_temperature = _field_of(names[of_t]) == "E"
        if self._leaves_temperature:
            self.reading.note("", "T is left as it is")
        return [of_t, of_e, *(of_b or [of_e])]

    def read(self, lmax: int, wanted: int | None = None) -> Array:
        """Return the amplitudes of T, E and B, (3, ℓ) from 0 to `lmax`. Beyond the file's end they are 1."""
        stated = self._amplitudes()[:, 2 : lmax + 1]
        if not stated.size or not np.isfinite(stated).all() or not 0 <= stated.min() <= stated.max() < 1.5:
            raise UserError(
                f"{self.path} is not a transfer function. From ℓ = 2 it must hold the amplitude that is left of each "
                "multipole, between 0 and about 1."
            )
        transfer = np.ones((3, lmax + 1))
        transfer[:, 2 : 2 + stated.shape[1]] = np.maximum(stated, LEAST_TRANSFER)
        if self._leaves_temperature:
            transfer[0] = 1
        return transfer


def read_window(spec: WindowSpec, nside: int, lmax: int, wanted: int | None = None) -> Array:
    """Return the T and P windows, (2, ℓ) up to `lmax`, or to a higher ℓ that is `wanted` and that a file may lack."""
    if spec.path is not None:
        return WindowReader(spec).read(lmax, wanted)
    lmax = wanted or lmax
    if spec.fwhm_arcmin is not None:
        return gaussian_window(spec.fwhm_arcmin, lmax)
    return cosine_window(nside, lmax, spec.taper) if spec.shape == "cosine" else np.ones((2, lmax + 1))
