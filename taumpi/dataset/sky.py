"""The masks, the window and the given noise that the config describes, as arrays at the analysis resolution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, Vector
from taumpi.config.noise import NoiseModel
from taumpi.config.schema import Config
from taumpi.engine.fingerprints import Inputs
from taumpi.errors import UserError, error_prefix
from taumpi.files.covariances import read_covariance
from taumpi.files.masks import read_mask
from taumpi.files.spectra import read_noise_spectrum
from taumpi.files.units import PLAUSIBLE_RMS, require_plausible_rms
from taumpi.files.windows import read_window
from taumpi.noise.models import IsotropicNoise, from_spectrum, white_spectrum
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import pixel_window
from taumpi.spectra.estimator import Geometry
from taumpi.tracing import traced_property, untraced

FIELD_NAMES = {"T": "temperature", "P": "polarisation"}
STOKES = {"T": "T", "P": "QU"}  # the parameters of each field
WINDOW_KEYS = ("nside", "lmax", "window", "pixel_window")  # those of [sky] that fix the window
MAX_UNSET_SHARE = 0.5  # an analysis pixel is bad if more than this share of it is unset
SIGMA_PER_MAD = 1.48  # a Gaussian's σ over its median absolute deviation


def simulations_on_mask(maps: Matrix, mask: Mask, key: str) -> Matrix:
    """Return simulations (simulation, 2, pixel) as rows of Q then U on the mask. `key` names their map in messages."""
    rows = maps[..., mask].reshape(len(maps), 2 * mask.sum()).astype(float)
    if np.isnan(rows).any():
        raise UserError(f"{key}.noise: a simulation has unset pixels inside sky.polarisation_mask. Mask them.")
    return rows


@dataclass
class AnalysisSky:
    """The pixels and the smoothing that all the maps of an analysis share, as its [sky] table describes them."""

    config: Config
    inputs: Inputs

    def settings(self, *keys: str) -> dict[str, Any]:
        """Return some keys of [sky], for a recipe."""
        return {key: getattr(self.config.sky, key) for key in keys}

    def mask(self, use: str) -> Mask:
        """Return the mask for "temperature", "polarisation" or "cleaning"."""
        spec = getattr(self.config.sky, f"{use}_mask")
        self.inputs.describe(spec)  # a missing file is reported under its key
        with error_prefix(f"sky.{use}_mask"):
            return read_mask(spec, self.config.sky.nside, polarised=use != "temperature")

    @traced_property
    def window(self) -> Array:
        """The smoothing of the analysis maps, (2, ℓ) for T and P, with the pixel window if that is asked for."""
        sky = self.config.sky
        with error_prefix("sky.window"):
            window = read_window(sky.window, sky.nside, sky.lmax)
        return window * pixel_window(sky.nside, sky.lmax) if sky.pixel_window else window

    @property
    def fields(self) -> list[str]:
        """Those of "T" and "P" that are analysed."""
        is_needed = {"T": self.config.needs_temperature, "P": self.config.needs_polarisation}
        return [field for field in FIELD_NAMES if is_needed[field]]

    @traced_property
    def geometry(self) -> Geometry:
        """The masks, window and regularisation. A field that is not analysed borrows the other's mask."""
        masks = [self.mask(FIELD_NAMES[field]) for field in self.fields]
        regularisation = self.config.sky.regularisation_uk
        return Geometry(masks[0], masks[-1], self.window, regularisation.temperature, regularisation.polarisation)

    def noise_spectrum(self, model: NoiseModel) -> Vector | None:
        """Return N_ℓ in µK² from ℓ = 0, or None if the noise is not given as isotropic."""
        lmax = self.config.sky.lmax
        scale = model.scale or 1
        if model.spectrum:
            return scale * read_noise_spectrum(model.spectrum, lmax)
        if model.white_uk_arcmin is not None:
            return scale * white_spectrum(model.white_uk_arcmin, lmax)
        return None

    def checked_spectrum(self, model: NoiseModel, mask: Mask) -> Vector:
        """Return the N_ℓ of noise that is given as isotropic. One whose unit must be wrong is refused."""
        spectrum = self.noise_spectrum(model)
        assert spectrum is not None
        if model.spectrum and model.spectrum.check_unit:
            rms = np.sqrt(IsotropicNoise(spectrum, mask, self.window[1]).diagonal()[0])
            require_plausible_rms(f"the pixel noise from {model.spectrum.path}", rms, PLAUSIBLE_RMS["maps", "P"])
        return spectrum

    def noise(self, model: NoiseModel, mask: Mask) -> Matrix:
        """Return the covariance of given noise in µK², Q then U on the mask."""
        if model.covariance is None:
            return from_spectrum(self.checked_spectrum(model, mask), mask, self.window[1])
        with untraced():  # it only decides whether the matrix is refused
            regularisation = self.config.sky.regularisation_uk.polarisation
        covariance = read_covariance(model.covariance, mask, regularisation)
        return model.scale * covariance if model.scale else covariance

    @untraced()
    def refuse_wrong_unit(self, path: object, kind: str, field: str, maps: Matrix, unset_share: Vector) -> None:
        """Stop if the rms of `maps` (component, pixel), in µK, cannot be that of a field of this kind of data."""
        high_latitudes = galactic_mask(self.config.sky.nside, 0.5) & (unset_share <= MAX_UNSET_SHARE)
        if not high_latitudes.any() or (field == "T" and not self.config.needs_temperature):
            return
        values = maps[:, high_latitudes]
        rms = SIGMA_PER_MAD * float(np.median(np.abs(values - np.median(values))))
        what = f"the {', '.join(STOKES[field])} rms of {path} at high latitude"
        require_plausible_rms(what, rms, PLAUSIBLE_RMS[kind, field])

    @untraced()
    def refuse_bad_pixels(self, subject: object, field: str, unset_share: Vector) -> None:
        """Stop if the analysis mask keeps a pixel that has too little data. Each later user of the data asks again."""
        is_bad = unset_share > MAX_UNSET_SHARE
        if field not in self.fields or not is_bad.any():
            return
        name = FIELD_NAMES[field]
        count = (self.mask(name) & is_bad).sum()
        if count:
            raise UserError(
                f"{subject} has unset or NaN data in {count} of the pixels that sky.{name}_mask keeps. Mask them.\n"
                "Exact zeros count as unset, unless the file has zero_is_unset = false."
            )
