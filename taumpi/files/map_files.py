"""The columns that a file of HEALPix pixels has, in any format. No pixel is read here."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

from taumpi.config.files import PixelLayout
from taumpi.errors import UserError
from taumpi.files import keywords, limits
from taumpi.files.array_maps import MapArray, open_raw_map
from taumpi.files.arrays import only_dataset, open_hdf5, open_image, open_npy, open_text
from taumpi.files.column_names import is_by_number, role_of
from taumpi.files.fits_files import Extension, ask_for_extension, extensions, refuse_extension_unless_fits
from taumpi.files.fits_maps import MapTable, nside_for
from taumpi.files.headers import Header, Reading
from taumpi.files.in_memory import File
from taumpi.files.text import file_kind

Part: TypeAlias = MapTable | MapArray  # a FITS extension, an HDF5 dataset, or the whole of a plain file


@dataclass(frozen=True)
class Column:
    """One map in a file."""

    name: str
    part: Part
    place: int  # among the columns of that part

    @property
    def header(self) -> Header:
        """All that the file says of this column."""
        return self.part.header_of(self.place)

    def __str__(self) -> str:
        return self.name or f"no. {self.place + 1}"


@dataclass(frozen=True)
class PixelFile:
    """An opened file of maps, with the record of how it is read."""

    path: File
    layout: PixelLayout  # what the config says of it
    nside: int
    columns: list[Column]
    is_plain: bool  # it has no place for keywords, so it has defaults
    reading: Reading
    at_other_nsides: list[Column]  # of further extensions. They are read only if `extension` picks them

    @property
    def main_columns(self) -> list[Column]:
        """The columns of the file's first part."""
        return [column for column in self.columns if column.part is self.columns[0].part]

    @property
    def listed(self) -> str:
        """The columns' names, for a message."""
        return ", ".join(dict.fromkeys(str(column) for column in self.columns))

    def by_role(self, roles: Sequence[str], among: Sequence[Column] | None = None) -> dict[str, Column]:
        """Return the first column for each of these roles that the file has."""
        first_columns = {role_of(column.name): column for column in reversed(among or self.columns)}
        return {role: first_columns[role] for role in roles if role in first_columns}

    def named(self, names: Sequence[str]) -> list[Column]:
        """Return the first column of each name, in any case. "no. 2" is the second column."""
        known = {f"NO. {column.place + 1}": column for column in self.main_columns}
        for column in reversed(self.columns):
            known[column.part.names[column.place].upper()] = column
            known[column.name.upper()] = column
        for name in names:
            if name.upper() not in known:
                raise UserError(f"{self.path} has no column {name}. It has {self.listed}.")
        return [known[name.upper()] for name in names]

    def refuse_rivals(self, chosen: Sequence[Column], names: Sequence[str] | None, key: str) -> None:
        """Refuse the file if another column could as well be taken for one of the `chosen`, since the user must choose.

        `names` are those by which the config has asked for the columns, under this `key`.
        """
        pool = [*self.columns, *self.at_other_nsides]
        if names and all(is_by_number(name) for name in names):
            pool = [column for column in pool if column not in self.main_columns]
        for column in chosen:
            rivals = [other for other in pool if other not in chosen and _are_rivals(column, other, bool(names))]
            in_other_parts = [rival for rival in rivals if rival.part is not column.part]
            if in_other_parts and column.part.extension_key:
                keys = dict.fromkeys(each.part.extension_key for each in (column, *in_other_parts))
                raise ask_for_extension(self.path, "what is wanted", list(keys))
            if len(rivals) > len(in_other_parts):
                alike = ", ".join(f"{each} (no. {each.place + 1})" for each in (column, *rivals))
                numbers = ", ".join(f'"no. {each.place + 1}"' for each in chosen)
                example = f"{key} = [{numbers}]" if key == "columns" else f"{key} = {numbers}"
                raise self.reading.ask(f"has columns that share a name or its meaning: {alike}", example)

    def settle(self, keyword: keywords.Keyword, columns: Sequence[Column], given: str | None, default: str) -> str:
        """Settle a fact that all these columns must share."""
        cards = tuple(card for column in columns for card in column.part.header.cards)
        return self.reading.settle(keyword, replace(columns[0].header, cards=cards), given, default)


def _are_rivals(column: Column, other: Column, by_name: bool) -> bool:
    """Say whether two columns could hold the same thing: by their names, or else by their places in two parts."""
    if column.name and column.name.upper() == other.name.upper():
        return True
    if by_name and column.name:
        return False
    if role_of(column.name) or role_of(other.name):
        return role_of(column.name) == role_of(other.name)
    return column.part is not other.part and len(column.part.names) == len(other.part.names)


def _fits_part(extension: Extension) -> Part:
    return MapTable(extension) if extension.kind == "BINTABLE" else MapArray(extension.path, open_image(extension))


def _fits_parts(path: File, layout: PixelLayout) -> list[Part]:
    first, *others = extensions(path, layout.extension)
    pixel_type = first.header.get("PIXTYPE")
    projection = first.header.get("CTYPE2")
    if pixel_type.upper() not in ("", "HEALPIX") or (first.kind == "IMAGE" and projection):
        pixels = pixel_type or f"a projected image, {projection}"
        raise UserError(f"{path} is not a HEALPix map: its pixels are {pixels}. Reproject it.")
    if first.kind == "TABLE":
        raise UserError(f"{path} is not a HEALPix map: it is a FITS ASCII table.")
    parts = [_fits_part(first)]
    for other in others:
        with suppress(UserError):  # it holds something else, such as a beam
            parts.append(_fits_part(other))
    return parts


def _hdf5_parts(path: File, layout: PixelLayout) -> list[Part]:
    """Return the datasets that are named T, Q, U and so on. Of any others there must be one, besides the hits."""
    datasets = open_hdf5(path, layout.dataset)
    maps = [dataset for dataset in datasets if nside_for(max(dataset.shape))] or datasets
    roles = [role_of(dataset.short_title) for dataset in maps]
    has_one_for_each_role = all(roles) and len(set(roles)) == len(roles)
    if has_one_for_each_role and len({dataset.shape for dataset in maps}) == 1:
        return [MapArray(path, dataset) for dataset in maps]
    others = [dataset for dataset, role in zip(maps, roles, strict=True) if role != "hits"]
    chosen = only_dataset(path, others or maps)
    hits = [dataset for dataset in maps if dataset not in others and dataset.shape == (max(chosen.shape),)]
    return [MapArray(path, dataset) for dataset in [chosen, *hits[:1]]]


def _parts(path: File, layout: PixelLayout, kind: str) -> list[Part]:
    refuse_extension_unless_fits(path, kind, layout.extension)
    if kind == "fits":
        return _fits_parts(path, layout)
    if kind == "hdf5":
        return _hdf5_parts(path, layout)
    if kind == "npy":
        return [MapArray(path, open_npy(path))]
    if kind == "text":
        return [MapArray(path, open_text(path, limits.TEXT_MAP_BYTES, "a map in text"))]
    return [MapArray(path, open_raw_map(path, layout))]


def _has_q_and_u(names: Sequence[str]) -> bool:
    return {"Q", "U"} <= {role_of(name) for name in names}


def _stokes_titles(parts: list[Part]) -> list[str] | None:
    """Return what each part holds, if the file has a part for each of T, Q and U with the same names for its columns.

    HEALPix writes a cut sky in that way.
    """
    names = parts[0].names
    if len(parts) == 1 or any(part.names != names for part in parts):
        return None
    if any(role_of(name) in ("Q", "U") for name in names):
        return None
    titles = [part.title or part.header.get("EXTNAME") for part in parts]
    if _has_q_and_u(titles):
        return titles
    is_cut_sky = names[:1] == ["SIGNAL"] and len(set(titles)) == 1  # different titles may be those of three channels
    is_polarised = parts[0].header.get("POLAR") in ("True", "1") or is_cut_sky
    return ["T", "Q", "U"] if len(parts) == 3 and is_polarised else None


def _columns_of(part: Part, first_name: str | None = None) -> list[Column]:
    """Return a part's columns. A name that all of them share tells none from another, and so counts as no name."""
    names = list(part.names)
    if len(names) > 1 and len({name.upper() for name in names}) == 1:
        names = [""] * len(names)
    if first_name:
        names[0] = first_name
    return [Column(name, part, place) for place, name in enumerate(names)]


def open_pixels(path: File, layout: PixelLayout) -> PixelFile:
    """Open a file of HEALPix maps, and list its columns."""
    kind = file_kind(path)
    all_parts = _parts(path, layout, kind)
    nside = all_parts[0].nside
    parts = [part for part in all_parts if part.nside == nside]
    titles = _stokes_titles(parts)
    columns = []
    for number, part in enumerate(parts):
        columns += _columns_of(part, titles[number] if titles else None)
    at_other_nsides = [column for part in all_parts if part not in parts for column in _columns_of(part)]
    reading = Reading(path)
    reading.note("Nside", nside)
    return PixelFile(path, layout, nside, columns, kind not in ("fits", "hdf5"), reading, at_other_nsides)
