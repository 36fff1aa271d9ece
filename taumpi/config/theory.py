"""[theory]."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from taumpi.config.section import Positive, Section
from taumpi.spectra.theory import FINE_STEP


class TauGrid(Section):
    min: Positive = 0.01
    max: Positive = 0.2
    step: Positive = 0.001

    @property
    def values(self) -> list[float]:
        return [round(self.min + i * self.step, 10) for i in range(int((self.max - self.min) / self.step + 1e-6) + 1)]

    @property
    def subdivisions(self) -> int:
        """The parts into which each step must be cut for ln L to be interpolated."""
        return math.ceil(self.step / FINE_STEP - 1e-6) if len(self.values) > 2 else 1

    @property
    def refined(self) -> "TauGrid":
        return TauGrid(min=self.min, max=self.values[-1], step=self.step / self.subdivisions)

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not 0 <= (self.max - self.min) / self.step <= 1e4:
            raise ValueError("min, max and step must give at most 10,000 points, with min no greater than max")
        return self


class Theory(Section):
    fiducial_tau: Positive = 0.06
    tau: TauGrid = TauGrid()
    amplitude: Positive = 1.870
    camb: dict[str, Any] = Field(default_factory=dict)
