"""[sky]."""

from typing import Literal

from taumpi.config.files import MaskSpec, WindowSpec
from taumpi.config.section import Multipole, NonNegative, Section


class Regularisation(Section):
    temperature: NonNegative = 2.0
    polarisation: NonNegative = 0.02


class Sky(Section):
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
