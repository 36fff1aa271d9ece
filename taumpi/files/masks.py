"""Masks from the config: a Galactic cut, or a file at any Nside."""

import numpy as np

from taumpi.arrays import Mask, Vector
from taumpi.config.files import MaskSpec
from taumpi.errors import UserError
from taumpi.files.fits_maps import open_map_table
from taumpi.files.maps import find_columns, frame_of, named_columns, read_columns, read_headerless
from taumpi.files.text import file_kind
from taumpi.sky.degrade import rotation_to_galactic, sample_weights
from taumpi.sky.harmonics import grid, nside_of
from taumpi.sky.masks import galactic_mask, galactic_taper, regrade


def _from_file(spec: MaskSpec, polarised: bool) -> tuple[Vector, str]:
    """Return a file's weights and their frame. A file with T, Q and U columns gives those of the field asked for."""
    assert spec.path is not None
    if file_kind(spec.path) == "fits":
        table = open_map_table(spec.path)
        roles = find_columns(table.names, ["Q", "U"] if polarised else ["T"])
        names = named_columns(table, [spec.column]) if spec.column else list(roles.values()) or table.names
        maps, frame = read_columns(table, names, spec), frame_of(table, spec.coordinates)
        if not (spec.column or roles) and not all(np.array_equal(m, maps[0], equal_nan=True) for m in maps):
            raise UserError(f'{spec.path} holds several masks. Pick one, as in column = "{names[0]}".')
    else:
        maps, frame = read_headerless(spec.path, spec), spec.coordinates or "galactic"
        maps = maps[-2:] if polarised else maps[:1]
    weights = np.nan_to_num(maps.min(axis=0))
    if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
        raise UserError(
            f"{spec.path} runs from {weights.min():.3g} to {weights.max():.3g}, and a mask runs from 0 to 1."
        )
    return weights, frame


def read_weights(spec: MaskSpec, nside: int, coordinates: str, *, polarised: bool) -> Vector:
    """Return the mask as weights from 0 to 1, on the pixels of a map in `coordinates`."""
    if (fsky := spec.galactic_fsky) is not None:
        return sample_weights(lambda vectors: galactic_taper(vectors[:, 2], fsky, spec.apodise_deg), nside, coordinates)
    weights, frame = _from_file(spec, polarised)
    if not weights.any():
        raise UserError(f"{spec.path} is an empty mask: it keeps no pixel. Kept pixels must be 1.")
    if frame != coordinates:
        source, rotation, given = grid(nside_of(len(weights))), rotation_to_galactic(frame), weights
        finer = max(nside, min(2 * source.nside(), 1024))
        weights = sample_weights(lambda vectors: given[source.vec2pix(vectors @ rotation)], finer, coordinates)
    return regrade(weights, nside).astype(np.float32)


def read_mask(spec: MaskSpec, nside: int, *, polarised: bool) -> Mask:
    """Return the pixels that an analysis keeps."""
    if spec.galactic_fsky is not None:
        if not (mask := galactic_mask(nside, spec.galactic_fsky)).any():
            raise UserError(f"galactic_fsky = {spec.galactic_fsky} is an empty mask at Nside {nside}.")
        return mask
    mask = read_weights(spec, nside, "galactic", polarised=polarised) >= spec.threshold
    if not mask.any():
        raise UserError(
            f"{spec.path} is an empty mask at Nside {nside}: no pixel reaches threshold = {spec.threshold}."
        )
    return mask
