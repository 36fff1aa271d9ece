"""[maps.NAME] and [templates.NAME]."""

from typing import Literal

from pydantic import Field

from taumpi.config.files import MapFile, WindowSpec
from taumpi.config.noise import Noise, TemplateNoise
from taumpi.config.section import Number, Section


class Source(Section):
    file: MapFile | None = None
    prepared: bool = False
    beam: WindowSpec | None = None


class Template(Source):
    file: MapFile
    noise: TemplateNoise | None = None


class Coefficients(Section):
    temperature: dict[str, Number] = Field(default_factory=dict)
    polarisation: dict[str, Number] = Field(default_factory=dict)


class Map(Source):
    clean_with: list[str] = Field(default_factory=list)
    coefficients: Coefficients = Coefficients()
    cleaning: Literal["plain", "weighted"] | None = None
    marginalise: bool = False
    noise: Noise | None = None
    part_of: str | None = None

    @property
    def is_weighted(self) -> bool:
        """With the templates marginalised, 1 + Σα is the map's gain, so by default it comes from the unbiased fit."""
        return self.marginalise if self.cleaning is None else self.cleaning == "weighted"
