"""[maps.NAME] and [templates.NAME]."""

from typing import Literal

from pydantic import Field

from taumpi.config.files import MapFile, MaskSpec, ObservationMatrixFile, TransferFile, WindowSpec
from taumpi.config.noise import Noise, TemplateNoise
from taumpi.config.section import Number, Section


class Source(Section):
    """The keys that a map and a template have in common."""

    file: MapFile | None = None
    prepared: bool = False
    beam: WindowSpec | None = None
    window: WindowSpec | None = None  # in place of sky.window


class Template(Source):
    """A foreground template."""

    file: MapFile
    noise: TemplateNoise | None = None
    filtered: bool = False  # it has lost what the maps that it cleans have lost


class Coefficients(Section):
    """The cleaning coefficients that are fixed, by template."""

    temperature: dict[str, Number] = Field(default_factory=dict)
    polarisation: dict[str, Number] = Field(default_factory=dict)


class Map(Source):
    """A CMB map: how it sees the sky, its cleaning and its noise."""

    mask: MaskSpec | None = None  # in place of sky.polarisation_mask
    transfer: TransferFile | None = None
    observation_matrix: ObservationMatrixFile | None = None
    clean_with: list[str] = Field(default_factory=list)
    coefficients: Coefficients = Coefficients()
    cleaning: Literal["plain", "weighted"] | None = None
    marginalise: bool = False
    noise: Noise | None = None
    part_of: str | None = None

    @property
    def response(self) -> list[Section | None]:
        """The keys that set what the map holds of the sky, before it is masked."""
        return [self.window, self.transfer, self.observation_matrix]

    @property
    def has_own_view(self) -> bool:
        """Whether it sees the sky otherwise than [sky] describes."""
        return any(key is not None for key in (self.mask, *self.response))

    @property
    def is_weighted(self) -> bool:
        """Whether the unbiased fit cleans it. That is the default with `marginalise`, since 1 + Σα is then a gain."""
        return self.marginalise if self.cleaning is None else self.cleaning == "weighted"
