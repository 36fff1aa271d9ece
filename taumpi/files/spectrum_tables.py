"""One table of spectra: its multipoles, and each column as C_ℓ in µK²."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from taumpi.arrays import Vector, dl_factor
from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.files import keywords, spectrum_forms
from taumpi.files.headers import Header, Reading, mark_unset
from taumpi.files.labels import ELL_NAMES, forms_in, plain_name, spectra_in
from taumpi.files.spectrum_columns import EDGES, EFFECTIVE_ELL_NAMES, spectrum_columns
from taumpi.files.spectrum_forms import FORMS, FormEvidence, forms_of
from taumpi.files.statements import is_statement
from taumpi.files.text_tables import Table
from taumpi.files.units import Unit, has_unknown_scale, units_in, units_of_label

CAMB_COLUMNS = re.compile(r"L (TT EE (BB )?TE|TT TE EE BB)( P[PTE]| [TE]P)*|L TxT TxE( \w+x\w+)*")
LENSING = re.compile(r"phi|φ|deflection|convergence", re.IGNORECASE)  # CLASS's header gives their factors too


class SpectrumTable:
    """A table whose columns hold spectra. `labels` are the columns' names as written, and `names` their plain forms."""

    def __init__(self, table: Table, spec: TableFile, reading: Reading) -> None:
        self.spec = spec
        self.reading = reading
        self.extension = table.extension
        self.columns = spectrum_columns(table, spec, reading)
        self.values = self.columns.values
        self.labels = self.columns.labels
        self.names = [plain_name(label) for label in self.labels]
        remarks = "\n".join(line for line in table.header.remarks.split("\n") if not LENSING.search(line))
        self.header = replace(table.header, remarks=remarks)
        self._edge_columns: list[int] = []  # of bands
        for edge in EDGES:
            self._edge_columns += [place for place, name in enumerate(self.names) if re.match(edge, name)]
        candidates = self.find(ELL_NAMES), self.find(EFFECTIVE_ELL_NAMES), *self._edge_columns
        self._ell_column = next(column for column in candidates if column is not None)
        of_multipoles = (self._ell_column, *self._edge_columns)
        self.data_columns = [column for column in range(len(self.names)) if column not in of_multipoles]
        self._missing = reading.missing(self.header, spec.missing)

    def find(self, names: Collection[str]) -> int | None:
        """Return the one column that has any of these plain names, or None if there is not just one."""
        columns = [column for column, name in enumerate(self.names) if name in names]
        if len(columns) > 1 and self.names[columns[0]]:
            first, second = (self.labels[column] for column in columns[:2])
            raise UserError(
                f"{self.spec.path} has two columns for {self.names[columns[0]]}: {first} and {second}. "
                "Pick one with `column` if their names differ, or rename them with `columns`."
            )
        return columns[0] if len(columns) == 1 else None

    def picked(self) -> int | None:
        """Return the column that the key `column` names: exactly, or in any case, or without its form and unit."""
        wanted = self.spec.column or ""
        for spelling in (str, str.lower):
            columns = [column for column in self.data_columns if spelling(self.labels[column]) == spelling(wanted)]
            if len(columns) == 1:
                return columns[0]
        without_units = [re.sub(r"\s*[\[(][^\[(]*[\])]$", "", label).lower() for label in self.labels]
        if without_units.count(wanted.lower()) == 1:
            return without_units.index(wanted.lower())
        return self.find([plain_name(wanted)])

    def reaches_below(self, lmax: int) -> bool:
        """Say whether the table has a row at this multipole or a lower one."""
        return bool((self.values[:, self._ell_column] <= lmax).any())

    @property
    def subjects(self) -> list[str]:
        """The spectra that the name of the extension gives, or else the header's statements."""
        return spectra_in(self.header.get("EXTNAME")) or spectra_in("\n".join(self.header.statements))

    def no_column(self, wanted: str, name: str) -> UserError:
        """Return the error that asks the user which column is `wanted`, and would have this `name`."""
        has = f"has columns {', '.join(self.labels)}" if all(self.labels) else "does not name all its columns"
        speaks = f", and speaks of {', '.join(self.subjects)}" if self.subjects else ""
        if not self.data_columns:
            return UserError(f"{self.spec.path} has multipoles, and no column of values.")
        example = self.columns.example(self.data_columns[0], name)
        advice = "Pick one with `column`, or name them all" if all(self.labels) else "Name them all"
        return UserError(f"{self.spec.path} {has}{speaks}. Which is {wanted}? {advice}, as in {example}.")

    def multipoles(self, lmax: int) -> Vector:
        """Return ℓ for each row. Those up to `lmax` must be single multipoles."""
        path = self.spec.path
        ell = self.values[:, self._ell_column]
        if not np.isfinite(ell).all() or ell.min() < 0:
            raise UserError(f"{path} needs a column of whole multipoles, named ell or placed first.")
        if len(set(ell)) < len(ell):
            raise UserError(f"{path} lists a multipole twice. Keep one table in a file.")
        edges = self.values[:, self._edge_columns or [self._ell_column]]
        used = edges.min(axis=1) <= lmax
        steps = np.diff(np.sort(ell)[: used.sum() + 1])
        says_bands = re.search(r"band.?powers?|(?<!un)(?<!not )\bbin(ned|s)\b", self.header.remarks, re.IGNORECASE)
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
        if self.header.remarks.strip(" #\n") or not CAMB_COLUMNS.fullmatch(" ".join(self.labels)):
            return False
        tt = dict(zip(self.values[:, 0], self.values[:, 1], strict=True))
        return 0 < 0.4 * tt.get(2, 0) < tt.get(10, 0)

    def _description(self, column: int, *, stated: bool) -> str:
        """Return what a line such as "Column 2 = …" says, if it is a statement, or else if it is not."""
        detail = self.columns.details[column]
        return detail if self.header.is_text and is_statement(detail) == stated else ""

    def _labelled_forms(self, column: int) -> set[str]:
        """Return the forms in a column's label. With `columns`, the file's own counts only if the config gives none."""
        in_config = forms_in(self.labels[column]) if self.spec.columns else set()
        if in_config or (self.spec.columns and self.spec.form):
            return in_config
        own_label = self.columns.own_labels[column]
        if own_label == self.columns.details[column]:  # a description that serves as the name
            own_label = ""
        return forms_of([own_label, self._description(column, stated=True)])

    def _form(self, column: int) -> tuple[str, str]:
        """Return "cl" or "dl", and where that is said. Labels speak before statements, and `form` between them."""
        in_any_label = {form for other in self.data_columns for form in self._labelled_forms(other)}
        is_noise_alone = re.match(r"n_?l(?![a-df-su-z])", self.names[column])  # N_ℓ may stand beside a signal's D_ℓ
        labelled = self._labelled_forms(column) or (in_any_label - {"dl"} if is_noise_alone else in_any_label)
        free_text = [*self.header.free_text, self._description(column, stated=False)]
        evidence = FormEvidence(labelled, in_any_label, forms_of(self.header.statements), free_text)
        settled = evidence.settle(self.reading, self.spec.form)
        if settled:
            return settled
        if self.columns.usual_form:
            return self.columns.usual_form, "its layout"
        if self._is_cambs():
            return "dl", "CAMB's layout"
        raise self.reading.ask("does not say whether it holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π", spectrum_forms.EXAMPLE)

    def _labelled_units(self, column: int) -> list[Unit]:
        """Return the units that the config's name for a column gives, or else the file's."""
        own_label = self.columns.own_labels[column]
        detail = self.columns.details[column]
        in_config = units_of_label(self.labels[column]) if self.spec.columns else []
        in_own_label = units_of_label(own_label) if own_label != detail else []
        return in_config or in_own_label or units_in(self._description(column, stated=True))

    def _unit_header(self, column: int) -> Header:
        """Return all that the file says of a column's unit. Its label speaks first, and then the other columns'."""
        label = self.columns.own_labels[column]
        detail = self.columns.details[column]
        self.reading.doubt(r"Jy|arcmin|%|percent", Header(remarks=f"{label} {detail}"), keywords.UNIT.example)
        if label != detail and has_unknown_scale(label):
            problem = f"has the column {label}, whose factor or unit is not understood"
            raise self.reading.ask(problem, 'unit = "1e-3 uK^2"')
        header = replace(self.header, remarks=f"{self.header.remarks}\n{self._description(column, stated=False)}")
        units = self._labelled_units(column)
        if units:
            header = Header((), header.remarks)
        elif detail and not self.header.is_text:
            header = header.with_first(("TUNIT", detail))
        else:
            of_others = [unit for other in self.data_columns for unit in self._labelled_units(other)]
            in_statements = [unit for line in header.statements for unit in units_in(line)]
            units = [unit for unit in (*of_others, *in_statements) if abs(unit.power) == 2]
        if len(set(units)) > 1:
            other = min(set(units) - {units[0]}, key=str)
            raise self.reading.ask(f"mentions several units, {units[0]} and {other}", 'unit = "uK"')
        return header.with_first(*(("unit", unit) for unit in units[:1]))

    def _factor(self, column: int) -> float:
        """Return the factor from a column's values to µK²."""
        header = self.header if self.spec.unit else self._unit_header(column)
        unit = self.reading.unit(header, self.spec.unit, Unit(1.0, text="µK²"), of_spectra=True)
        assert unit is not None
        if unit.power < 0:
            raise self.reading.ask(f"has the unit {unit}, so it holds an inverse", keywords.UNIT.example)
        return self.reading.microkelvin(unit, self.header, self.spec.frequency_ghz) ** 2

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
        mark_unset(spectrum, [*self._missing, *([0] if self.spec.zero_is_unset else [])])
        spectrum *= self._factor(column)
        if form == "dl":
            spectrum[ell] /= dl_factor(ell)
        return spectrum
