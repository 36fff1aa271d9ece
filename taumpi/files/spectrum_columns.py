"""The columns of a table of spectra under the names that count, with a column of ℓ even if the file has none."""

import json
import re
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix
from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.files.headers import Reading, bare
from taumpi.files.labels import ELL_NAMES, plain_name
from taumpi.files.text_tables import Table

EFFECTIVE_ELL_NAMES = {"leff", "l_eff"}
EDGES = [f"^(l|ell|bin)_?({words})$" for words in ("min|lo|low|start|left", "max|hi|high|end|right")]
# The bare names under which HEALPix's Fortran, IDL, Python and C++ programs write each spectrum.
HEALPIX_NAMES = {
    "TT": ("TEMPERATURE", "TEMPERATURECL"),
    "EE": ("GRADIENT", "EMODECL"),
    "BB": ("CURL", "BMODECL"),
    "TE": ("TG", "GT", "TECROSSCORR"),
    "TB": ("TC", "CT", "TBCROSSCORR"),
    "EB": ("GC", "CG", "EBCROSSCORR"),
}
HEALPIX_SPECTRA = {name: spectrum for spectrum, names in HEALPIX_NAMES.items() for name in names}


class NoMultipoles(UserError):
    """A table that does not show which multipole each of its rows is."""


@dataclass(frozen=True)
class SpectrumColumns:
    """A table's values (row, column), with three texts for each column."""

    values: Matrix
    labels: list[str]  # the config's, or else the file's
    own_labels: list[str]  # the file's, which may give a form and a unit even where the config renames the column
    details: list[str]  # a unit or a description
    usual_form: str | None = None  # what every file of this layout holds
    has_own_ell: bool = True

    def example(self, place: int, name: str) -> str:
        """Return a value of the key `columns` that gives one column a new name."""
        labels = [label or "unused" for label in self.labels]
        labels = ["unused" if plain_name(label) == name.lower() else label for label in labels]
        labels[place] = name
        return f"columns = {json.dumps(labels if self.has_own_ell else labels[1:], ensure_ascii=False)}"


def _names_multipoles(label: str) -> bool:
    name = plain_name(label)
    return name in ELL_NAMES | EFFECTIVE_ELL_NAMES or any(re.match(edge, name) for edge in EDGES)


def _from_healpix(table: Table, names: list[str], reading: Reading) -> tuple[Matrix, list[str], list[str]]:
    """Return the values, names and units of HEALPix's spectra. Of two maps it gives both T×E and E×T."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(HEALPIX_SPECTRA[bare(name)], []).append(place)
    if len(places) < len(names):
        reading.note("", "the two orders of each cross term are averaged")
    values = np.column_stack([table.values[:, of_one].mean(axis=1) for of_one in places.values()])
    return values, list(places), [table.details[of_one[0]] if table.details else "" for of_one in places.values()]


def _first_multipole(values: Matrix, spec: TableFile, reading: Reading) -> int:
    """Return ℓ of the first row of a table that does not list it. Zeros at ℓ = 0 and 1 show that it starts there."""
    if spec.first_ell is not None:
        return spec.first_ell
    starts_with_zeros = len(values) > 2 and (np.abs(values[:2]) <= 1e-12 * np.abs(values[2])).all(axis=0).any()
    if not starts_with_zeros and np.ptp(values, axis=0).any():
        problem = "has no column of ℓ that is named ell, and nothing shows at which multipole it starts"
        raise NoMultipoles(
            f"{reading.ask(problem, 'first_ell = 0')}\nIf a column does hold ℓ, name all with `columns`."
        )
    return 0


def spectrum_columns(table: Table, spec: TableFile, reading: Reading) -> SpectrumColumns:
    """Name the columns of a table. One of several columns without names has ℓ in its first."""
    values = table.values
    width = values.shape[1]
    own_labels = table.names or [""] * width
    details = [*table.details, *[""] * width][:width]
    is_healpix = not table.header.is_text and all(bare(label) in HEALPIX_SPECTRA for label in own_labels)
    is_one_array = width == 1 and not table.names and not table.header.is_text
    usual_form = "cl" if is_healpix or is_one_array else None

    given = spec.columns
    if given and len(given) == width + 1 and (usual_form or width == 1) and _names_multipoles(given[0]):
        given = given[1:]  # it names the column of ℓ that is added below
    if given and len(given) != width:
        raise UserError(f"{spec.path} has {width} columns, but `columns` names {len(given)}.")
    if is_healpix and not given:
        values, own_labels, details = _from_healpix(table, own_labels, reading)
    labels = given or own_labels
    if not any(labels) and width > 1 and spec.first_ell is None:
        labels = ["ell", *labels[1:]]
    if any(_names_multipoles(label) for label in labels):
        if spec.first_ell is not None:
            raise UserError(f"{spec.path} has a column of ℓ, so it takes no `first_ell`.")
        return SpectrumColumns(values, labels, own_labels, details)

    first = (spec.first_ell or 0) if usual_form else _first_multipole(values, spec, reading)
    reading.note("", f"rows from ℓ = {first}")
    values = np.column_stack([first + np.arange(len(values)), values])
    return SpectrumColumns(values, ["ell", *labels], ["", *own_labels], ["", *details], usual_form, has_own_ell=False)
