"""[maps.NAME] and [templates.NAME]."""

from typing import Literal

from pydantic import Field

from taumpi.config.files import MapFile, WindowSpec
from taumpi.config.noise import Noise, TemplateNoise
from taumpi.config.section import Number, Section


class Source(Section):
    """The keys that a map and a template have in common."""

    file: MapFile | None = None
    prepared: bool = False
    beam: WindowSpec | None = None


class Template(Source):
    """A foreground template."""

    file: MapFile
    noise: TemplateNoise | None = None


class Coefficients(Section):
    """The cleaning coefficients that are fixed, by template."""

    temperature: dict[str, Number] = Field(default_factory=dict)
    polarisation: dict[str, Number] = Field(default_factory=dict)


class Map(Source):
    """A CMB map, with its cleaning and its noise."""

    clean_with: list[str] = Field(default_factory=list)
    coefficients: Coefficients = Coefficients()
    cleaning: Literal["plain", "weighted"] | None = None
    marginalise: bool = False
    noise: Noise | None = None
    part_of: str | None = None

    @property
    def is_weighted(self) -> bool:
        """Whether the unbiased fit cleans it. That is the default with `marginalise`, since 1 + Σα is then a gain."""
        return self.marginalise if self.cleaning is None else self.cleaning == "weighted"
