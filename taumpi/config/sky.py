"""[sky]."""

from typing import Annotated, Literal

from pydantic import Field

from taumpi.config.files import MaskSpec, WindowSpec
from taumpi.config.section import Multipole, NonNegative, Section

AddedNoise = Annotated[NonNegative, Field(le=1e6)]  # µK in a pixel. Far more would make the weights underflow


class Regularisation(Section):
    """The white noise that is added to covariances so that they can be inverted."""

    temperature: AddedNoise = 2.0
    polarisation: AddedNoise = 0.02


class Sky(Section):
    """The resolution, window and masks of the analysis."""

    nside: Literal[4, 8, 16, 32] = 16
    band_limit: Multipole | None = None
    window: WindowSpec = WindowSpec(shape="cosine")
    pixel_window: bool = True
    temperature_mask: MaskSpec = MaskSpec(galactic_fsky=0.70)
    polarisation_mask: MaskSpec = MaskSpec(galactic_fsky=0.54)
    cleaning_mask: MaskSpec = MaskSpec(galactic_fsky=0.70)
    processing_mask: MaskSpec | None = None
    regularisation_uk: Regularisation = Regularisation()

    @property
    def lmax(self) -> int:
        """The highest ℓ that a map holds."""
        return self.band_limit or 3 * self.nside - 1
