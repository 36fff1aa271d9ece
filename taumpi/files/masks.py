"""Masks from the config: a Galactic cut, or a file at any Nside."""

import re
from contextlib import suppress

import numpy as np

from taumpi.arrays import Mask, Vector
from taumpi.config.files import MaskSpec
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.column_names import is_by_number
from taumpi.files.map_files import Column, open_pixels
from taumpi.files.pixels import read_pixels, settle_storage
from taumpi.sky.degrade import rotation_to_galactic, sample_weights
from taumpi.sky.harmonics import grid, nside_of
from taumpi.sky.masks import galactic_mask, galactic_taper, regrade

# A remark which says that 1 marks a masked pixel.
INVERTED = r"\b(1|true) ?(=|:|is|for|means|marks) ?(a )?(masked|bad|excluded|rejected|cut)"


class MaskReader:
    """Reads a mask's file. One with T, Q and U columns gives those of the field asked for."""

    def __init__(self, spec: MaskSpec, *, polarised: bool) -> None:
        assert spec.path is not None
        self.file = open_pixels(spec.path, spec)
        self.reading = self.file.reading
        main_columns = self.file.main_columns
        of_this_field = self.file.by_role(["Q", "U"] if polarised else ["T"])
        self._must_agree = False
        has_names = any(column.name for column in main_columns)
        if spec.column and (has_names or is_by_number(spec.column)):
            self.columns = self.file.named([spec.column])
        elif not any(main_columns[0].part.names):
            self.columns = main_columns[-2:] if polarised else main_columns[:1]
        elif of_this_field:
            self.columns = list(of_this_field.values())
        else:
            self.columns = main_columns
            self._must_agree = True
        self.file.refuse_rivals(self.columns, [spec.column] if spec.column else None, "column")
        self.reading.note("columns", ", ".join(str(column) for column in self.columns))
        remark = re.search(INVERTED, self.columns[0].header.remarks, re.IGNORECASE)
        if remark:
            raise UserError(f"{spec.path} says {remark[0]!r}, and a mask must be 1 where it keeps a pixel. Invert it.")
        self._stored_columns = settle_storage(self.file, self.columns)
        self.frame = self.file.settle(keywords.FRAME, self.columns, spec.coordinates, "galactic")

    def _is_a_mask(self, column: Column) -> bool:
        """Say whether a column runs from 0 to 1 and keeps some pixel."""
        with suppress(UserError):  # it holds no numbers
            values = np.nan_to_num(column.part.read([column.place], nested=False))
            return bool(values.min() >= 0 and 0 < values.max() <= 1)
        return False

    def read(self) -> Vector:
        """Return the mask's weights, at its own Nside and in its own frame. Of several columns, the least counts."""
        path = self.file.path
        maps = read_pixels(self.file, self._stored_columns)
        if self._must_agree and not all(np.array_equal(values, maps[0], equal_nan=True) for values in maps):
            example = next(column for column, values in zip(self.columns, maps, strict=True) if values.any())
            raise UserError(f'{path} holds several masks. Pick one, as in column = "{example}".')
        weights = np.nan_to_num(maps.min(axis=0))
        if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
            raise UserError(
                f"{path} runs from {weights.min():.3g} to {weights.max():.3g}, and a mask runs from 0 to 1."
            )
        if not weights.any():
            others = [column for column in self.file.main_columns if column.name and self._is_a_mask(column)]
            remedy = f'If another column holds it, say so, as in column = "{others[0]}".' if others else ""
            raise UserError(f"{path} is an empty mask: it keeps no pixel. {remedy or 'Kept pixels must be 1.'}")
        return weights


def on_other_pixels(weights: Vector, frame: str, nside: int, coordinates: str) -> Vector:
    """Return weights, given in one `frame`, on the pixels of a map of this Nside and these `coordinates`."""
    if frame == coordinates:
        return regrade(weights, nside)
    source = grid(nside_of(len(weights)))
    rotation = rotation_to_galactic(frame)
    finer_nside = max(nside, min(2 * source.nside(), 1024))
    sampled = sample_weights(lambda vectors: weights[source.vec2pix(vectors @ rotation)], finer_nside, coordinates)
    return regrade(sampled, nside)


def read_weights(spec: MaskSpec, nside: int, coordinates: str, *, polarised: bool) -> Vector:
    """Return the mask as weights from 0 to 1, on the pixels of a map in `coordinates`."""
    fsky = spec.galactic_fsky
    if fsky is not None:
        cut = sample_weights(lambda vectors: galactic_taper(vectors[:, 2], fsky, spec.apodise_deg), nside, coordinates)
        if not cut.any():
            raise UserError(f"galactic_fsky = {fsky} is an empty mask at Nside {nside}.")
        return cut
    reader = MaskReader(spec, polarised=polarised)
    return on_other_pixels(reader.read(), reader.frame, nside, coordinates).astype(np.float32)


def read_mask(spec: MaskSpec, nside: int, *, polarised: bool) -> Mask:
    """Return the pixels that an analysis keeps."""
    if spec.galactic_fsky is not None:
        mask = galactic_mask(nside, spec.galactic_fsky)
        if not mask.any():
            raise UserError(f"galactic_fsky = {spec.galactic_fsky} is an empty mask at Nside {nside}.")
        return mask
    mask = read_weights(spec, nside, "galactic", polarised=polarised) >= spec.threshold
    if not mask.any():
        raise UserError(
            f"{spec.path} is an empty mask at Nside {nside}: no pixel reaches threshold = {spec.threshold}."
        )
    return mask
