"""Users' maps and variance maps, brought to RING, COSMO and µK, with NaN for each unset pixel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Array
from taumpi.config.files import MapFormat, PixelLayout
from taumpi.errors import UserError
from taumpi.files.arrays import challenge_ring_order, header_ordering, read_bytes, read_npy
from taumpi.files.fits_maps import MapTable, checked_nside, open_map_table
from taumpi.files.held import File, spelling
from taumpi.files.tables import read_table
from taumpi.files.text import file_kind
from taumpi.files.units import to_microkelvin
from taumpi.sky.harmonics import nside_of
from taumpi.sky.masks import to_ring

COLUMNS = {
    "T": "(I|T|TEMP|TEMPERATURE|INTENSITY|SIGNAL)(STOKES|MAP)?|STOKESI",
    "Q": "Q(STOKES|POLARI[SZ]ATION|POL|MAP)?|STOKESQ",
    "U": "U(STOKES|POLARI[SZ]ATION|POL|MAP)?|STOKESU",
    **{name: f"{name}(COV)?" for name in ("QQ", "QU", "UU")},
}
BY_COUNT = {1: ["T"], 2: ["Q", "U"], 3: ["T", "Q", "U"]}
FRAMES = {"G": "galactic", "EC": "ecliptic", "EQ": "equatorial", "E": "ecliptic", "C": "equatorial", "Q": "equatorial"}


@dataclass(frozen=True)
class SkyMap:
    """T as (1, pixel) and Q, U as (2, pixel), under "T" and "P", whichever the file has."""

    fields: dict[str, Array]
    coordinates: str

    @property
    def nside(self) -> int:
        return nside_of(next(iter(self.fields.values())).shape[1])


def find_columns(names: Sequence[str], roles: Sequence[str]) -> dict[str, str]:
    """Match column names, in any case and punctuation, to roles such as Q or QQ."""
    plain = {re.sub("[^A-Z0-9]", "", name.upper()): name for name in reversed(names)}
    return {role: name for role in roles for key, name in plain.items() if re.fullmatch(COLUMNS[role], key)}


def named_columns(table: MapTable, wanted: Sequence[str]) -> list[str]:
    known = {name.upper(): name for name in table.names}
    if missing := [name for name in wanted if name.upper() not in known]:
        raise UserError(f"{table.path} has no column {missing[0]}. It has {', '.join(table.names)}.")
    return [known[name.upper()] for name in wanted]


def frame_of(table: MapTable, stated: str | None) -> str:
    word = str(table.header.get("COORDSYS", "")).strip().upper()
    frame = stated or next((frame for start, frame in FRAMES.items() if word.startswith(start)), None)
    if frame is None and word not in ("", "UNKNOWN"):
        raise UserError(f'{table.path} has COORDSYS = {word}. Say what that is, as in coordinates = "galactic".')
    return frame or "galactic"


def read_columns(table: MapTable, names: Sequence[str], layout: PixelLayout) -> Array:
    ordering = layout.ordering or header_ordering(table.header)
    if ordering is None:
        raise UserError(
            f"{table.path} has no ORDERING in its header.\n"
            f'Say which it is: {{ path = {spelling(table.path)}, ordering = "ring" }}'
        )
    return _mark_unset(table.read(names, nested=ordering == "nested"))


def _mark_unset(maps: Array) -> Array:
    for values in maps:
        if not -1e29 < values.min() <= values.max() < 1e29:
            values[~((values > -1e29) & (values < 1e29))] = np.nan
    return maps


def read_headerless(path: File, layout: PixelLayout) -> Array:
    """Return the RING maps (column, pixel) in a .npy, text or raw file, which may hold them on either axis."""
    kind = file_kind(path)
    found = read_npy(path) if kind == "npy" else read_table(path).values if kind == "text" else _raw(path, layout)
    maps = np.atleast_2d(found)
    maps = np.array(maps.T if len(maps) > maps.shape[1] else maps, order="C")
    if maps.ndim != 2 or not 0 < len(maps) <= 3:
        raise UserError(f"{path} has shape {maps.shape}. Expected T, or Q and U, or T, Q and U, by pixel.")
    nside, maps = checked_nside(maps.shape[1], path), _mark_unset(maps)
    if layout.ordering is None:
        challenge_ring_order(path, nside, lambda i, j: float(np.nansum((maps[0, i] - maps[0, j]) ** 2)))
    return to_ring(maps) if layout.ordering == "nested" else maps


def _raw(path: File, layout: PixelLayout) -> Array:
    data = read_bytes(path)
    shapes = [
        (dtype, count)
        for dtype in ([layout.dtype] if layout.dtype else ["<f4", "<f8"])
        for count in ((1, 2, 3) if isinstance(layout, MapFormat) else (1,))
        for order in range(14)
        if len(data) == np.dtype(dtype).itemsize * count * 12 * 4**order
    ]
    if not shapes:
        raise UserError(
            f"{path} is not FITS or .npy, and its {len(data)} bytes are no whole HEALPix map. Is it truncated?"
        )
    if len(shapes) > 1:
        raise UserError(f'{path} could hold float32 or float64. Say which, as in dtype = "float32".')
    return np.frombuffer(data, shapes[0][0]).astype(float).reshape(shapes[0][1], -1)


def _unit_of(table: MapTable, name: str, spec: MapFormat, values: Array) -> float:
    stated = str(spec.unit or table.keyword("TUNIT", name) or table.header.get("BUNIT") or "").strip()
    scale = to_microkelvin(stated)
    if scale is None:
        has = f"has the unit {stated!r}, which is not K, mK or µK," if stated else "has no unit in its header,"
        raise UserError(
            f"{table.path} {has} and its {name} rms is {np.nanstd(values[:: len(values) // 100000 | 1]):.2g}.\n"
            f'Say which it is: {{ path = {spelling(table.path)}, unit = "K_CMB" }}'
        )
    return scale


def _read(path: File, spec: MapFormat, roles: Sequence[str], *, power: int) -> tuple[list[str], Array, str]:
    """Return the roles found, their maps in µK to the `power`, and their frame."""
    by_count = BY_COUNT if power == 1 else {2: ["QQ", "UU"], 3: ["QQ", "QU", "UU"]}
    if file_kind(path) == "fits":
        table = open_map_table(path)
        columns = find_columns(table.names, list(BY_COUNT[3] if power == 1 else roles))
        if spec.columns:
            columns = dict(zip(by_count.get(len(spec.columns), ()), named_columns(table, spec.columns), strict=False))
        elif not columns and (len(table.names) == 1 or all(n.upper().startswith("COLUMN") for n in table.names)):
            columns = dict(zip(by_count.get(len(table.names), ()), table.names, strict=False))
        found = [role for role in roles if role in columns]
        if not found:
            raise UserError(
                f"{path} has the columns {', '.join(table.names)}, and none is known as {' or '.join(roles)}.\n"
                f"Name them, in that order, with columns = [...]."
            )
        maps = read_columns(table, [columns[role] for role in found], spec)
        scales = [_unit_of(table, columns[role], spec, values) for role, values in zip(found, maps, strict=True)]
        convention = spec.convention or str(table.header.get("POLCCONV", "")).strip().lower() or "cosmo"
        if convention not in ("cosmo", "iau"):
            raise UserError(f'{path} has POLCCONV = {convention}. Say what that is: convention = "cosmo" or "iau".')
        frame = frame_of(table, spec.coordinates)
    else:
        maps = read_headerless(path, spec)
        present = by_count.get(len(maps), [])
        found = [role for role in roles if role in present]
        maps = maps[[present.index(role) for role in found]]
        scales = [to_microkelvin(spec.unit or "uK") or 1] * len(found)
        convention, frame = spec.convention or "cosmo", spec.coordinates or "galactic"
    for role, values, scale in zip(found, maps, scales, strict=True):
        values *= scale**power * (-1 if convention == "iau" and role in ("U", "QU") else 1)
    return found, maps, frame


def read_map(path: File, spec: MapFormat, *, temperature: bool = True) -> SkyMap:
    """Read T, and Q and U, whichever the file has. With `temperature` off, Q and U are required."""
    found, maps, frame = _read(path, spec, BY_COUNT[3 if temperature else 2], power=1)
    fields = {"T": maps[:1]} if "T" in found else {}
    if found[-2:] == ["Q", "U"]:
        fields["P"] = maps[-2:]
    elif found != ["T"]:
        raise UserError(f"{path} does not have both Q and U. If their columns have other names, give `columns`.")
    return SkyMap(fields, frame)


def read_variance(path: File, spec: MapFormat) -> Array:
    """Return the pixel variances QQ, QU and UU in µK². Unset pixels stay NaN."""
    found, maps, frame = _read(path, spec, ["QQ", "QU", "UU"], power=2)
    if not {"QQ", "UU"} <= set(found) or np.nanmin(maps[0]) < 0 or np.nanmin(maps[-1]) < 0:
        raise UserError(
            f"{path} needs non-negative variances QQ and UU. If its columns have other names, give `columns`."
        )
    if frame != "galactic":
        raise UserError(
            f"{path} is in {frame} coordinates, and variance maps must be Galactic. Leave it out: N₁ is optional."
        )
    return maps if "QU" in found else np.insert(maps, 1, 0, axis=0)
