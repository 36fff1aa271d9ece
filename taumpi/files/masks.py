"""Masks from the config: a Galactic cut, or a file at any Nside."""

import re

import numpy as np

from taumpi.arrays import Mask, Vector
from taumpi.config.files import MaskSpec
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.pixels import PixelFile
from taumpi.sky.degrade import rotation_to_galactic, sample_weights
from taumpi.sky.harmonics import grid, nside_of
from taumpi.sky.masks import galactic_mask, galactic_taper, regrade

INVERTED = r"\b(1|true) ?(=|:|is|for|means|marks) ?(a )?(masked|bad|excluded|rejected|cut)"


class MaskReader:
    """A file with T, Q and U columns gives those of the field asked for."""

    def __init__(self, spec: MaskSpec, *, polarised: bool) -> None:
        assert spec.path is not None
        self.file = file = PixelFile(spec.path, spec)
        self.reading, roles = file.reading, file.by_role(["Q", "U"] if polarised else ["T"])
        if is_plain := not any(column.name for column in file.first):
            self.columns = file.first[-2:] if polarised else file.first[:1]
        else:
            self.columns = file.named([spec.column]) if spec.column else list(roles.values()) or file.first
        self._must_agree = not (is_plain or spec.column or roles)
        self.reading.note("columns", ", ".join(map(str, self.columns)))
        if remark := re.search(INVERTED, self.columns[0].header.remarks, re.IGNORECASE):
            raise UserError(f"{spec.path} says {remark[0]!r}, and a mask must be 1 where it keeps a pixel. Invert it.")
        self._read = file.reader(self.columns)
        self.frame = file.agreed(keywords.FRAME, self.columns, spec.coordinates, "galactic")

    def read(self) -> Vector:
        path, maps = self.file.path, self._read()
        if self._must_agree and not all(np.array_equal(values, maps[0], equal_nan=True) for values in maps):
            example = next(column for column, values in zip(self.columns, maps, strict=True) if values.any())
            raise UserError(f'{path} holds several masks. Pick one, as in column = "{example}".')
        weights = np.nan_to_num(maps.min(axis=0))
        if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
            raise UserError(
                f"{path} runs from {weights.min():.3g} to {weights.max():.3g}, and a mask runs from 0 to 1."
            )
        if not weights.any():
            others = [column for column in self.file.first if column.name and column not in self.columns]
            remedy = f'If another column holds it, say so, as in column = "{others[0]}".' if others else ""
            raise UserError(f"{path} is an empty mask: it keeps no pixel. {remedy or 'Kept pixels must be 1.'}")
        return weights


def read_weights(spec: MaskSpec, nside: int, coordinates: str, *, polarised: bool) -> Vector:
    """Return the mask as weights from 0 to 1, on the pixels of a map in `coordinates`."""
    fsky = spec.galactic_fsky
    if fsky is not None:
        cut = sample_weights(lambda vectors: galactic_taper(vectors[:, 2], fsky, spec.apodise_deg), nside, coordinates)
        if not cut.any():
            raise UserError(f"galactic_fsky = {fsky} is an empty mask at Nside {nside}.")
        return cut
    reader = MaskReader(spec, polarised=polarised)
    weights, frame = reader.read(), reader.frame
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
