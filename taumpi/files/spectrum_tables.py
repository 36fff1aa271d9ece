"""One table of spectra: its multipoles, and the form and unit of each column."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from taumpi.arrays import Vector, dl_factor
from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.headers import Header, Reading, mark_unset
from taumpi.files.labels import ELL_NAMES, HEALPIX_SPECTRA, forms_in, is_hedged, plain_name, spectra_in
from taumpi.files.text_tables import Table
from taumpi.files.units import Unit, units_in

FORMS = {"cl": "C_ℓ", "dl": "D_ℓ"}
EDGES = [f"^(l|ell|bin)_?({words})$" for words in ("min|lo|low|start|left", "max|hi|high|end|right")]
CAMB_COLUMNS = re.compile(r"L (TT EE (BB )?TE|TT TE EE BB)( P[PTE]| [TE]P)*|L TxT TxE( \w+x\w+)*")
LENSING = re.compile(r"phi|φ|deflection|convergence", re.IGNORECASE)  # CLASS's header gives their factors too


def _with_multipoles(table: Table) -> Table:
    """Add a column of ℓ to one row of an array, or to HEALPix's file of spectra. Both hold C_ℓ from ℓ = 0."""
    names = table.names or [""]
    is_healpix = all(name.upper() in HEALPIX_SPECTRA for name in names) and not table.header.is_text
    if not is_healpix and (table.names or table.values.shape[1] > 1 or table.header.is_text):
        return table
    values = np.column_stack([np.arange(len(table.values)), table.values])
    names = ["ell", *(HEALPIX_SPECTRA.get(name.upper(), name) for name in names)]
    remarks = table.header.remarks if forms_in(table.header.remarks) else f"{table.header.remarks}\nC_l"
    return Table(values, names, replace(table.header, remarks=remarks), ["", *table.details])


class SpectrumTable:
    """A table whose columns hold spectra. `labels` are the columns' names as written, and `names` their plain forms."""

    def __init__(self, table: Table, spec: TableFile, reading: Reading) -> None:
        table = _with_multipoles(table)
        self.spec = spec
        self.reading = reading
        self.values = table.values
        self.header = table.header
        width = table.values.shape[1]
        if spec.columns and len(spec.columns) != width:
            raise UserError(f"{spec.path} has {width} columns, but `columns` names {len(spec.columns)}.")
        blanks = [""] * width
        self.labels = spec.columns or table.names or ["ell", *blanks[1:]]
        self.details = [*table.details, *blanks][:width]
        self.names = [plain_name(label) for label in self.labels]
        self._edge_columns: list[int] = []  # of bands
        for edge in EDGES:
            self._edge_columns += [place for place, name in enumerate(self.names) if re.match(edge, name)]
        candidates = self.find(ELL_NAMES), self.find({"leff", "l_eff"}), *self._edge_columns
        self._ell_column = next((column for column in candidates if column is not None), None)
        self.data_columns = [column for column in range(width) if column not in (self._ell_column, *self._edge_columns)]
        self._remarks = "\n".join(line for line in self.header.remarks.split("\n") if not LENSING.search(line))
        self._missing = reading.missing(self.header)

    def find(self, names: Collection[str]) -> int | None:
        """Return the one column that has any of these plain names, or None if there is not just one."""
        columns = [column for column, name in enumerate(self.names) if name in names]
        if len(columns) > 1 and self.names[columns[0]]:
            name = self.names[columns[0]]
            raise UserError(f"{self.spec.path} has two columns for {name}. Rename them with `columns`.")
        return columns[0] if len(columns) == 1 else None

    @property
    def subjects(self) -> list[str]:
        """The spectra of which the header speaks."""
        return spectra_in(self.header.get("EXTNAME")) or spectra_in(self._remarks)

    def no_column(self, wanted: str) -> UserError:
        """Return the error that asks the user which column is `wanted`."""
        has = f"has columns {', '.join(self.labels)}" if all(self.labels) else "does not name all its columns"
        speaks = f", and speaks of {', '.join(self.subjects)}" if self.subjects else ""
        return UserError(
            f"{self.spec.path} {has}{speaks}. Which is {wanted}? Pick one with `column`, "
            f'or name them all, as in columns = ["ell", "EE", "EE_sigma"].'
        )

    def multipoles(self, lmax: int) -> Vector:
        """Return ℓ for each row. Those up to `lmax` must be single multipoles."""
        path = self.spec.path
        ell = self.values[:, self._ell_column or 0]
        if self._ell_column is None or not np.isfinite(ell).all() or ell.min() < 0:
            raise UserError(f"{path} needs a column of whole multipoles, named ell or placed first.")
        if len(set(ell)) < len(ell):
            raise UserError(f"{path} lists a multipole twice. Keep one table in a file.")
        edges = self.values[:, self._edge_columns or [self._ell_column]]
        used = edges.min(axis=1) <= lmax
        steps = np.diff(np.sort(ell)[: used.sum() + 1])
        says_bands = re.search(r"band.?powers?|(?<!un)(?<!not )\bbin(ned|s)\b", self._remarks, re.IGNORECASE)
        is_sparse = (len(steps) > 1 and steps.min() > 1) or (says_bands and (steps[: used.sum() - 1] > 1).any())
        if (ell[used] % 1).any() or np.ptp(edges[used], axis=1).any() or is_sparse:
            raise UserError(
                f"{path} holds bandpowers, at ℓ = {', '.join(f'{value:g}' for value in ell[:3])} and on, or has no "
                f"column of whole multipoles. taumpi needs each multipole by itself, to ℓ = {lmax}."
            )
        return ell

    def _is_cambs(self) -> bool:
        """Say whether this is CAMB's output, which names its columns and says no more.

        CAMB writes D_ℓ, whose TT is nearly flat where C_ℓ falls as ℓ⁻².
        """
        if self._remarks.strip(" #\n") or not CAMB_COLUMNS.fullmatch(" ".join(self.labels)):
            return False
        tt = dict(zip(self.values[:, 0], self.values[:, 1], strict=True))
        return 0 < 0.4 * tt.get(2, 0) < tt.get(10, 0)

    def _form(self, column: int) -> tuple[str, str]:
        """Return "cl" or "dl", and where that is said. Labels speak before remarks, and `form` between them."""
        path = self.spec.path
        given = self.spec.form
        remarked = forms_in(self._remarks)
        texts = [f"{label}; {detail}" for label, detail in zip(self.labels, self.details, strict=True)]
        in_any_label = {form for text in texts for form in forms_in(text)}
        labelled = forms_in(texts[column]) or in_any_label
        if len(labelled) != 1 or is_hedged(texts[column]):  # such labels count only as remarks
            remarked = remarked | labelled
            labelled = set()
        doubts = set()
        if labelled == {"cl"} and not is_hedged(self._remarks):
            # Authors write C_ℓ for any spectrum, and then give the factor in a remark.
            doubts = remarked - {"cl"} - in_any_label
        elif labelled == {"dl"}:
            doubts = remarked - set(FORMS)
        if labelled and labelled <= set(FORMS) and not doubts:
            if given not in (None, *labelled):
                raise UserError(f"{path} labels its columns {min(labelled).title()}, against `form`. Mend one.")
            return min(labelled), "label"
        if given and labelled <= set(FORMS):
            return given, "config"
        other = (labelled | remarked) - set(FORMS)
        if other:
            raise UserError(
                f"{path} speaks of {min(other)}, which is neither C_ℓ nor D_ℓ = ℓ(ℓ+1)C_ℓ/2π.\n"
                "Convert it. If the column holds one of those after all, say so with `form` and `columns`."
            )
        if len(remarked) == 1 and not labelled and not is_hedged(self._remarks) and not is_hedged(texts[column]):
            return min(remarked), "header"
        if self._is_cambs():
            return "dl", "CAMB's layout"
        says = "could mean either" if remarked else "does not say whether it holds"
        raise self.reading.ask(f"{says} C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π", 'form = "Dl"')

    def _factor(self, column: int) -> float:
        """Return the factor to µK². In a remark only a squared unit counts, since it may also describe the maps."""
        spec = self.spec
        label = f"{self.labels[column]} {self.details[column]}"
        if not spec.unit:
            self.reading.doubt(r"Jy|arcmin|%|percent", Header(remarks=label), keywords.UNIT.example)
            self.reading.doubt(r"Jy(\^2|2|²|/sr\))|K(\^2|2|²)[ .·*-]*arcmin", self.header, keywords.UNIT.example)
        units = units_in(label)
        if units:
            header = Header((), self._remarks)
        else:
            units = [unit for unit in units_in(" ".join([*self.labels, self._remarks])) if abs(unit.power) == 2]
            header = Header(self.header.cards, self._remarks)
            if not self.header.is_text:
                header = header.with_first(("TUNIT", self.details[column]))
        if len(set(units)) > 1 and not spec.unit:
            other = min(set(units) - {units[0]}, key=str)
            raise self.reading.ask(f"mentions several units, {units[0]} and {other}", 'unit = "uK"')
        if units:
            header = header.with_first(("unit", units[0]))
        unit = self.reading.unit(header, spec.unit, Unit(1.0, text="µK²"))
        assert unit is not None
        if unit.power < 0:
            raise self.reading.ask(f"has the unit {unit}, so it holds an inverse", keywords.UNIT.example)
        return self.reading.microkelvin(unit, self.header, spec.frequency_ghz) ** 2

    def cl(self, column: int, lmax: int, role: str) -> Vector:
        """Return a column as C_ℓ in µK² for ℓ = 0 to lmax, NaN where the table has none."""
        ell = self.multipoles(lmax)
        rows = (ell >= 2) & (ell <= lmax)
        spectrum = np.full(lmax + 1, np.nan)
        self.reading.note("columns", f"{role} = {self.labels[column] or f'no. {column + 1}'}")
        form, source = self._form(column)
        self.reading.note("form", FORMS[form], source)
        ell = ell[rows].astype(int)
        spectrum[ell] = self.values[rows, column]
        if np.isinf(spectrum).any():
            raise UserError(f"{self.spec.path} holds an infinite value.")
        mark_unset(spectrum, self._missing)
        spectrum *= self._factor(column)
        if form == "dl":
            spectrum[ell] /= dl_factor(ell)
        return spectrum
