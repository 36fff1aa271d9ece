"""Reading one of the config's maps, templates or simulations at the analysis resolution."""

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.files import MapFiles, MapFormat
from taumpi.errors import UserError, blame
from taumpi.files.held import File
from taumpi.files.maps import SkyMap
from taumpi.files.masks import read_weights
from taumpi.files.windows import read_window
from taumpi.sky.degrade import Degrader, fill_unset, sample_weights
from taumpi.sky.harmonics import grid
from taumpi.sky.masks import regrade
from taumpi.sky.windows import pixel_window
from taumpi.stages.shared import Sky


class Treatment:
    """What is done alike to a map or template and to its simulations."""

    def __init__(self, sky: Sky, kind: str, name: str) -> None:
        self.sky, self.kind, self.key = sky, kind, f"{kind}.{name}"
        self.source, self.settings = sky.config.source(kind, name), sky.config.sky
        self._weights: dict[tuple[int, str, bool], Vector] = {}

    def _processing_mask(self, sky_map: SkyMap, field: str) -> Vector | None:
        spec = self.settings.processing_mask
        if spec is None:
            return None
        key = sky_map.nside, sky_map.coordinates, field == "P" and spec.path is not None
        if key not in self._weights:
            with blame("sky.processing_mask"):
                self._weights[key] = read_weights(spec, *key[:2], polarised=key[2])
        return self._weights[key]

    def smoothing(self, spec: MapFormat, nside: int, lmax: int) -> Array:
        """Return the beam and pixel window that an input holds."""
        present, own = np.ones((2, lmax + 1)), getattr(spec, "beam", None)
        if beam := own or self.source.beam:
            with blame("its beam" if own else f"{self.key}.beam"):
                present *= read_window(beam, self.settings.nside, lmax)
        if self.settings.pixel_window and spec.pixel_window:
            present *= pixel_window(nside, lmax)
        return present

    def _transfer(self, nside: int, spec: MapFormat) -> Array:
        transfer = self.sky.window / np.maximum(self.smoothing(spec, nside, self.settings.lmax), 1e-30)
        transfer[:, :2] = 0
        if transfer.max() > 1e3:
            raise UserError(
                f"removing {self.key}.beam would amplify noise {transfer.max():.0g}-fold. Use a wider sky.window."
            )
        return transfer

    def _degrader(self, path: File, sky_map: SkyMap, field: str, spec: MapFormat) -> Degrader | None:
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

    def __call__(self, path: File, sky_map: SkyMap, field: str, spec: MapFormat) -> tuple[Array, Vector, int]:
        """Return a field's maps, the unset share of each of their pixels, and the number of unset input pixels."""
        maps, degrader = sky_map.fields[field], self._degrader(path, sky_map, field, spec)
        unset = np.isnan(maps[0]) | np.isnan(maps[-1])
        count, share = int(unset.sum()), np.zeros(12 * self.settings.nside**2)
        if count:
            share = self._unset_share(unset, sky_map)
            for values in maps:
                if degrader is None or np.isnan(values).all():
                    values[np.isnan(values)] = 0
                fill_unset(values)
        maps = degrader(maps) if degrader else maps.astype(float)
        if spec.check_unit:
            kind = f"noise of {self.kind}" if isinstance(spec, MapFiles) else self.kind
            self.sky.refuse_wrong_unit(path, kind, field, maps, share)
        return maps, share, count

    def _unset_share(self, unset: Array, sky_map: SkyMap) -> Vector:
        nside = self.settings.nside
        if sky_map.coordinates == "galactic":
            return regrade(unset, nside).astype(float)
        fine = min(sky_map.nside, 8 * nside)
        # Label each input pixel with the Galactic analysis pixel that holds its centre.
        owner = sample_weights(grid(nside).vec2pix, fine, sky_map.coordinates).astype(int)
        total = np.bincount(owner, regrade(unset, fine), 12 * nside**2)
        return total / np.maximum(np.bincount(owner, minlength=12 * nside**2), 1)
