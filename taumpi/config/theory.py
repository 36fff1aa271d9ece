"""[theory]."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from taumpi.config.section import NonNegative, Positive, Section
from taumpi.products.camb_cache import CachedCosmology
from taumpi.spectra.camb_settings import files_named_in
from taumpi.spectra.theory import AMPLITUDE, AMPLITUDE_RANGE, FINE_STEP, HIGHEST_R, HIGHEST_TAU, Cosmology

Tau = Annotated[Positive, Field(le=HIGHEST_TAU)]
TensorRatio = Annotated[NonNegative, Field(le=HIGHEST_R)]
Amplitude = Annotated[float, Field(ge=AMPLITUDE_RANGE[0], le=AMPLITUDE_RANGE[1])]


class Grid(Section):
    """Evenly spaced values of a parameter."""

    min: float
    max: float
    step: float

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not 0 <= (self.max - self.min) / self.step <= 1e4:
            raise ValueError("min, max and step must give at most 10,000 points, with min no greater than max")
        return self

    @property
    def values(self) -> list[float]:
        """The points, rounded so that equal grids have equal values."""
        steps = int((self.max - self.min) / self.step + 1e-6)
        return [round(self.min + point * self.step, 10) for point in range(steps + 1)]


class TauGrid(Grid):
    """The grid in τ, which is also its prior."""

    min: Positive = 0.01
    max: Positive = 0.2
    step: Positive = 0.001

    @model_validator(mode="after")
    def _is_an_optical_depth(self) -> Self:
        if self.max > HIGHEST_TAU:
            raise ValueError(
                f"max is {self.max:g}, which no history of reionization gives. Give τ as in 0.06, not in per cent"
            )
        return self

    @property
    def subdivisions(self) -> int:
        """The parts into which each step must be cut for ln L to be interpolated."""
        return math.ceil(self.step / FINE_STEP - 1e-6) if len(self.values) > 2 else 1

    @property
    def is_coarse(self) -> bool:
        """Whether ln L needs a finer grid than this."""
        return self.subdivisions > 1

    @property
    def refined(self) -> "TauGrid":
        """The same range with a step that is fine enough."""
        return TauGrid(min=self.min, max=self.values[-1], step=self.step / self.subdivisions)


class RGrid(Grid):
    """The grid in r, which is also its prior."""

    min: NonNegative = 0.0
    max: Annotated[Positive, Field(le=HIGHEST_R)] = 0.5
    step: Positive = 0.005

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if not self.max - self.min > self.step * (1 - 1e-6):
            raise ValueError("max must be at least a step above min. For one fixed r, set theory.fiducial_r alone")
        return self


class Theory(Section):
    """The cosmology, and the grids over which its spectra are computed."""

    fiducial_tau: Tau = 0.06
    tau: TauGrid = TauGrid()
    amplitude: Amplitude = AMPLITUDE
    camb: dict[str, Any] = Field(default_factory=dict)
    r: RGrid | None = None
    fiducial_r: TensorRatio = 0.0

    @property
    def camb_files(self) -> dict[str, Path] | None:
        """The files that values in `camb` name, by key, or None if there are none."""
        return files_named_in(self.camb) or None

    @property
    def of_fiducial(self) -> dict[str, Any]:
        """The settings of the fiducial spectra. Freeing r leaves them, and the grid in τ, as they are."""
        return self.without("tau", "r") | {"fiducial_r": self.fiducial_r or None, "camb_files": self.camb_files}

    def for_fingerprint(self) -> dict[str, Any]:
        return super().for_fingerprint() | {"camb_files": self.camb_files}

    @property
    def cosmology(self) -> Cosmology:
        """The cosmology with r held at the fiducial."""
        return CachedCosmology(self.amplitude, self.camb).with_r(self.fiducial_r)
