"""The masks, the window and the given noise that the config describes, as arrays on the analysis sky."""

from typing import Any

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Vector
from taumpi.config.noise import NoiseModel
from taumpi.errors import UserError, blame
from taumpi.files.covariances import read_covariance
from taumpi.files.masks import read_mask
from taumpi.files.spectra import read_noise_spectrum
from taumpi.files.units import BELIEVABLE, challenge
from taumpi.files.windows import read_window
from taumpi.noise.models import IsotropicNoise, from_spectrum, white_spectrum
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import pixel_window
from taumpi.spectra.estimator import Geometry
from taumpi.stages.shared.base import Service
from taumpi.tracing import traced_property, untraced

FIELDS = {"T": "temperature", "P": "polarisation"}
WINDOW = ("nside", "lmax", "window", "pixel_window")  # the keys that fix it
MOSTLY = 0.5  # an analysis pixel is bad if more than this share of it is unset


def on_mask(maps: Matrix, mask: Mask, key: str) -> Matrix:
    """Return simulations (simulation, 2, pixel) as rows of Q then U on the mask."""
    rows = maps[..., mask].reshape(len(maps), 2 * mask.sum()).astype(float)
    if np.isnan(rows).any():
        raise UserError(f"{key}.noise: a simulation has unset pixels inside sky.polarisation_mask. Mask them.")
    return rows


class Sky(Service):
    def settings(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self.config.sky, key) for key in keys}

    def mask(self, use: str) -> Mask:
        """Return the mask for "temperature", "polarisation" or "cleaning"."""
        spec = getattr(self.config.sky, f"{use}_mask")
        self.plan.inputs.describe(spec)  # a missing file is reported under its key
        with blame(f"sky.{use}_mask"):
            return read_mask(spec, self.config.sky.nside, polarised=use != "temperature")

    @traced_property
    def window(self) -> Array:
        sky = self.config.sky
        with blame("sky.window"):
            window = read_window(sky.window, sky.nside, sky.lmax)
        return window * pixel_window(sky.nside, sky.lmax) if sky.pixel_window else window

    @property
    def fields(self) -> list[str]:
        """Those of "T" and "P" that are analysed."""
        return ["T"] * self.config.needs_temperature + ["P"] * self.config.needs_polarisation

    @traced_property
    def geometry(self) -> Geometry:
        """A field that is not analysed borrows the other's mask, so that its own need not exist."""
        masks, white = [self.mask(FIELDS[field]) for field in self.fields], self.config.sky.regularisation_uk
        return Geometry(masks[0], masks[-1], self.window, white.temperature, white.polarisation)

    def noise_spectrum(self, model: NoiseModel) -> Vector | None:
        """Return N_ℓ, if the noise is given as isotropic."""
        lmax, scale = self.config.sky.lmax, model.scale or 1
        if model.spectrum:
            return scale * read_noise_spectrum(model.spectrum, lmax)
        return None if model.white_uk_arcmin is None else scale * white_spectrum(model.white_uk_arcmin, lmax)

    def checked_spectrum(self, model: NoiseModel, mask: Mask) -> Vector:
        """Return the N_ℓ of noise that is given as isotropic, once its unit has been believed."""
        spectrum: Any = self.noise_spectrum(model)
        if model.spectrum and model.spectrum.check_unit:
            rms = np.sqrt(IsotropicNoise(spectrum, mask, self.window[1]).diagonal()[0])
            challenge(f"the pixel noise from {model.spectrum.path}", rms, BELIEVABLE["maps", "P"])
        return spectrum

    def noise(self, model: NoiseModel, mask: Mask) -> Matrix:
        if model.covariance is None:
            return from_spectrum(self.checked_spectrum(model, mask), mask, self.window[1])
        with untraced():  # it only decides whether the matrix is refused
            regularisation = self.config.sky.regularisation_uk.polarisation
        covariance = read_covariance(model.covariance, mask, regularisation)
        return model.scale * covariance if model.scale else covariance

    @untraced()
    def refuse_wrong_unit(self, path: object, kind: str, field: str, maps: Matrix, unset_share: Vector) -> None:
        """Stop if the rms of `maps` (component, pixel), in µK, cannot be that of a field of this kind of data."""
        good = galactic_mask(self.config.sky.nside, 0.5) & (unset_share <= MOSTLY)
        if good.any() and (field == "P" or self.config.needs_temperature):
            what = f"the {'T' if field == 'T' else 'Q, U'} rms of {path} at high latitude"
            rms = 1.48 * float(np.median(np.abs(maps[:, good] - np.median(maps[:, good]))))
            challenge(what, rms, BELIEVABLE[kind, field])

    @untraced()
    def refuse_bad_pixels(self, subject: object, field: str, share: Vector) -> None:
        """Stop if the analysis mask keeps a pixel that has too little data. Each later user of the data asks again."""
        bad, name = share > MOSTLY, FIELDS[field]
        if field in self.fields and bad.any() and (count := (self.mask(name) & bad).sum()):
            raise UserError(
                f"{subject} has unset or NaN data in {count} of the pixels that sky.{name}_mask keeps. Mask them.\n"
                "Exact zeros count as unset, unless the file has zero_is_unset = false."
            )
