"""Bringing one of the config's maps or templates, or one of its simulations, to the analysis resolution."""

from typing import NamedTuple

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.files import MapFiles, MapFormat
from taumpi.dataset.sky import AnalysisSky
from taumpi.errors import UserError, error_prefix
from taumpi.files.in_memory import File
from taumpi.files.maps import SkyMap
from taumpi.files.masks import read_weights
from taumpi.files.windows import read_window
from taumpi.sky.degrade import Degrader, fill_unset, sample_weights
from taumpi.sky.harmonics import grid
from taumpi.sky.masks import regrade
from taumpi.sky.windows import pixel_window

MAX_NOISE_GAIN = 1e3  # by which removing a beam may amplify a multipole


class DegradedField(NamedTuple):
    """T, or Q and U, at the analysis resolution."""

    maps: Array  # (component, pixel), in µK
    unset_share: Vector  # of each analysis pixel
    unset_count: int  # of the input's pixels


class SourceDegrader:
    """Degrades a *source*, which is a map or a template, and its simulations in the same way."""

    def __init__(self, sky: AnalysisSky, kind: str, name: str) -> None:
        self.sky = sky
        self.kind = kind
        self.key = f"{kind}.{name}"
        self.source = sky.config.source(kind, name)
        self.settings = sky.config.sky
        self._processing_masks: dict[tuple[int, str, bool], Vector] = {}

    def _processing_mask(self, sky_map: SkyMap, field: str) -> Vector | None:
        spec = self.settings.processing_mask
        if spec is None:
            return None
        polarised = field == "P" and spec.path is not None
        key = sky_map.nside, sky_map.coordinates, polarised
        if key not in self._processing_masks:
            with error_prefix("sky.processing_mask"):
                weights = read_weights(spec, sky_map.nside, sky_map.coordinates, polarised=polarised)
            self._processing_masks[key] = weights
        return self._processing_masks[key]

    def smoothing(self, spec: MapFormat, nside: int, lmax: int) -> Array:
        """Return the beam and pixel window that an input of this Nside holds, (2, ℓ) for T and P."""
        smoothing = np.ones((2, lmax + 1))
        beam_of_file = spec.beam if isinstance(spec, MapFiles) else None
        beam = beam_of_file or self.source.beam
        if beam:
            with error_prefix("its beam" if beam_of_file else f"{self.key}.beam"):
                smoothing *= read_window(beam, self.settings.nside, lmax)
        if self.settings.pixel_window and spec.pixel_window:
            smoothing *= pixel_window(nside, lmax)
        return smoothing

    def _transfer(self, nside: int, spec: MapFormat) -> Array:
        transfer = self.sky.window / np.maximum(self.smoothing(spec, nside, self.settings.lmax), 1e-30)
        transfer[:, :2] = 0
        if transfer.max() > MAX_NOISE_GAIN:
            raise UserError(
                f"removing {self.key}.beam would amplify noise {transfer.max():.0g}-fold. Use a wider sky.window."
            )
        return transfer

    def _degrader(self, path: File, sky_map: SkyMap, field: str, spec: MapFormat) -> Degrader | None:
        """Return None for a map that is prepared and Galactic, and so is taken as it is."""
        nside = self.settings.nside
        if sky_map.nside < nside or (self.source.prepared and sky_map.nside != nside):
            remedy = "Drop prepared = true to degrade it." if sky_map.nside > nside else "Lower sky.nside."
            raise UserError(f"{path} has Nside {sky_map.nside}, which does not match sky.nside = {nside}. {remedy}")
        if not self.source.prepared:
            transfer = self._transfer(sky_map.nside, spec)
            return Degrader(nside, transfer, sky_map.coordinates, self._processing_mask(sky_map, field))
        if sky_map.coordinates != "galactic":
            return Degrader(nside, np.ones((2, self.settings.lmax + 1)), sky_map.coordinates)
        return None

    def degrade(self, path: File, sky_map: SkyMap, field: str, spec: MapFormat) -> DegradedField:
        """Degrade the field "T" or "P" of a map that has been read from `path`. Its unset pixels are filled first."""
        maps = sky_map.fields[field]
        degrader = self._degrader(path, sky_map, field, spec)
        unset = np.isnan(maps[0]) | np.isnan(maps[-1])
        unset_share = np.zeros(12 * self.settings.nside**2)
        if unset.any():
            unset_share = self._unset_share(unset, sky_map)
            for values in maps:
                if degrader is None or np.isnan(values).all():
                    values[np.isnan(values)] = 0
                fill_unset(values)
        maps = degrader(maps) if degrader else maps.astype(float)
        if spec.check_unit:
            kind = f"noise of {self.kind}" if isinstance(spec, MapFiles) else self.kind
            self.sky.refuse_wrong_unit(path, kind, field, maps, unset_share)
        return DegradedField(maps, unset_share, int(unset.sum()))

    def _unset_share(self, unset: Array, sky_map: SkyMap) -> Vector:
        nside = self.settings.nside
        if sky_map.coordinates == "galactic":
            return regrade(unset, nside).astype(float)
        fine_nside = min(sky_map.nside, 8 * nside)
        # Label each input pixel with the Galactic analysis pixel that holds its centre.
        labels = sample_weights(grid(nside).vec2pix, fine_nside, sky_map.coordinates).astype(int)
        unset_counts = np.bincount(labels, regrade(unset, fine_nside), 12 * nside**2)
        return unset_counts / np.maximum(np.bincount(labels, minlength=12 * nside**2), 1)
