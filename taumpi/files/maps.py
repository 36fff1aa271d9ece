"""Users' maps and variance maps, brought to RING, COSMO and µK, with NaN for each unset pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Array, Mask
from taumpi.config.files import MapFormat
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.column_names import is_by_number, is_nameless, role_of
from taumpi.files.in_memory import File
from taumpi.files.map_files import Column, PixelFile, open_pixels
from taumpi.files.pixels import read_pixels, settle_storage
from taumpi.files.units import Unit
from taumpi.sky.harmonics import nside_of

STOKES_ROLES = ("T", "Q", "U")
VARIANCE_ROLES = ("QQ", "QU", "UU")
# What a file with so many columns holds, if it does not name them.
ROLES_BY_COUNT: dict[tuple[str, ...], dict[int, Sequence[str]]] = {
    STOKES_ROLES: {1: ["T"], 2: ["Q", "U"], 3: STOKES_ROLES},
    VARIANCE_ROLES: {2: ["QQ", "UU"], 3: VARIANCE_ROLES},
}


@dataclass(frozen=True)
class SkyMap:
    """A map in µK: T as (1, pixel) and Q, U as (2, pixel), under "T" and "P", whichever the file has."""

    fields: dict[str, Array]
    coordinates: str

    @property
    def nside(self) -> int:
        """The map's resolution."""
        return nside_of(next(iter(self.fields.values())).shape[1])


def _zeros_that_are_marks(field: Array) -> Mask | None:
    """Return the pixels at which a field is exactly zero, unless it is so everywhere or rounding explains them."""
    is_zero = (field[0] == 0) & (field[-1] == 0)
    if not is_zero.any():
        return None
    expected_zeros = float(len(is_zero))
    for values in field[[0, -1]] if len(field) > 1 else field:
        sizes = np.abs(values[np.abs(values) > 0])
        if len(sizes):  # rounding gives 0 as often as each of ± one step
            expected_zeros *= ((sizes == sizes.min()).sum() - 1) / (2 * len(is_zero))
    return is_zero if is_zero.sum() > expected_zeros + 5 * np.sqrt(expected_zeros) else None


def _columns_by_role(file: PixelFile, spec: MapFormat, roles: tuple[str, ...]) -> dict[str, Column]:
    """Return the columns that hold any of these roles: as the config names them, or the file, or by their number."""
    main_columns = file.main_columns
    by_count = ROLES_BY_COUNT[roles]
    usual_roles = by_count.get(len(main_columns), ())
    if spec.columns:
        if any(column.name for column in main_columns) or is_by_number(spec.columns[0]):
            return dict(zip(by_count.get(len(spec.columns), ()), file.named(spec.columns), strict=False))
        stated_roles = [str(role_of(name)) for name in spec.columns]
        if sorted(stated_roles) == sorted(usual_roles):  # the key names the columns of a plain array
            return dict(zip(stated_roles, main_columns, strict=True))
    # WMAP's second extension has QQ, QU and UU too, and they are weights.
    columns = file.by_role(roles, main_columns if roles == VARIANCE_ROLES else None)
    has_no_names = all(is_nameless(column.name) for column in main_columns)
    if not columns and (has_no_names or len(main_columns) == 1):
        return dict(zip(usual_roles, main_columns, strict=False))
    return columns


class MapReader:
    """Reads the `wanted` ones among some `roles` from a file. All that a header can tell is settled when it is made."""

    def __init__(self, path: File, spec: MapFormat, roles: tuple[str, ...], wanted: Sequence[str]) -> None:
        self.spec = spec
        self.file = open_pixels(path, spec)
        self.reading = self.file.reading
        self.columns = self._choose_columns(roles, wanted)
        columns = list(self.columns.values())
        self._refuse_weighting(columns[0])
        power = 2 if roles == VARIANCE_ROLES else 1
        self._factors = [self._factor(column, power) for column in columns]

        hits = [] if spec.zero_is_unset is False else list(self.file.by_role(["hits"]).values())
        if hits:
            self.reading.note("columns", f"unset where {hits[0]} is 0")
        self._stored_columns = settle_storage(self.file, [*columns, *hits])
        self.frame = self.file.settle(keywords.FRAME, columns, spec.coordinates, "galactic")
        polarised = [column for role, column in self.columns.items() if role != "T"]
        self.is_iau = False
        if polarised:
            self.is_iau = self.file.settle(keywords.CONVENTION, polarised, spec.convention, "cosmo") == "iau"

    def _choose_columns(self, roles: tuple[str, ...], wanted: Sequence[str]) -> dict[str, Column]:
        available = _columns_by_role(self.file, self.spec, roles)
        columns = {role: available[role] for role in wanted if role in available}
        if not columns:
            raise UserError(
                f"{self.file.path} has the columns {self.file.listed}, and none is known as {' or '.join(wanted)}: it "
                f"does not have both {wanted[-2]} and {wanted[-1]}.\nName them, in that order, with columns = [...]."
            )
        self.file.refuse_rivals(list(columns.values()), self.spec.columns, "columns")
        for role, column in columns.items():
            self.reading.note("columns", f"{role} = {column}")
        return columns

    def _refuse_weighting(self, column: Column) -> None:
        if self.spec.weighted is not None:
            return
        card, is_weighted = self.reading.stated(keywords.WEIGHTED, column.header)
        if is_weighted:
            raise UserError(
                f"{self.file.path} has {card}: it holds the sky times its weights. Divide them out first.\n"
                "If that has been done and the header is out of date, set weighted = false."
            )

    def _factor(self, column: Column, power: int) -> float:
        """Return the factor from a column's values to this power of µK."""
        unit = self.reading.unit(column.header, self.spec.unit, Unit(1.0) if self.file.is_plain else None)
        if unit is None:
            raise self.reading.ask(f"has no unit in its header for {column}", keywords.UNIT.example)
        if not self.spec.unit and not 0 < unit.power <= power:
            holds = "an inverse, such as a weight" if unit.power < 0 else "a variance"
            raise self.reading.ask(f"has the unit {unit} for {column}, so that holds {holds}", keywords.UNIT.example)
        return self.reading.microkelvin(unit, column.header, self.spec.frequency_ghz) ** power

    def _unset_zeros(self, field: Array) -> None:
        if self.spec.zero_is_unset is False:
            return
        is_unset = (field == 0).all(axis=0) if self.spec.zero_is_unset else _zeros_that_are_marks(field)
        if is_unset is not None:
            field[:, is_unset] = np.nan

    def read(self) -> dict[str, Array]:
        """Return T under "T" and the rest under "P", each as (column, pixel)."""
        maps, hits = np.split(read_pixels(self.file, self._stored_columns), [len(self.columns)])
        for role, values, factor in zip(self.columns, maps, self._factors, strict=True):
            values *= -factor if self.is_iau and role in ("U", "QU") else factor
        if (hits > 0).any():  # a model has a column of hits that is all zero
            maps[:, hits[0] == 0] = np.nan
        temperature, rest = np.split(maps, [1 if "T" in self.columns else 0])
        fields = {name: field for name, field in (("T", temperature), ("P", rest)) if len(field)}
        for field in fields.values():
            self._unset_zeros(field)
        return fields


def open_map(path: File, spec: MapFormat, *, temperature: bool = True) -> MapReader:
    """Open a map, which has T, or Q and U, or all three. With `temperature` off, Q and U are required."""
    reader = MapReader(path, spec, STOKES_ROLES, STOKES_ROLES if temperature else ("Q", "U"))
    if list(reader.columns) != ["T"] and not {"Q", "U"} <= set(reader.columns):
        raise UserError(f"{path} does not have both Q and U. If their columns have other names, give `columns`.")
    return reader


def read_map(path: File, spec: MapFormat, *, temperature: bool = True) -> SkyMap:
    """Return a map at its own Nside and in its own frame."""
    reader = open_map(path, spec, temperature=temperature)
    return SkyMap(reader.read(), reader.frame)


def open_variance(path: File, spec: MapFormat) -> MapReader:
    """Open a map of the variances QQ and UU, and perhaps QU."""
    reader = MapReader(path, spec, VARIANCE_ROLES, VARIANCE_ROLES)
    if not {"QQ", "UU"} <= set(reader.columns):
        raise UserError(f"{path} needs the variances QQ and UU. If its columns have other names, give `columns`.")
    if reader.frame != "galactic":
        raise UserError(
            f"{path} is in {reader.frame} coordinates, and variance maps must be Galactic. "
            "Leave it out: N₁ is optional."
        )
    return reader


def read_variance(path: File, spec: MapFormat) -> Array:
    """Return the pixel variances QQ, QU and UU in µK². Unset pixels stay NaN."""
    maps = open_variance(path, spec).read()["P"]
    if (maps[0] < 0).any() or (maps[-1] < 0).any():
        raise UserError(f"{path} needs non-negative variances QQ and UU.")
    return maps if len(maps) == 3 else np.insert(maps, 1, 0, axis=0)
