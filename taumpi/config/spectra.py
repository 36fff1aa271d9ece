"""[pairs.NAME], [combinations.NAME], and the [spectra] and [simulations] of each."""

from typing import Annotated

from pydantic import Field

from taumpi.config.files import TableFile
from taumpi.config.section import Count, Multipole, Section, SpectrumList


class Pair(Section):
    maps: Annotated[list[str], Field(min_length=2, max_length=2)]
    measured: TableFile | None = None
    in_mean: bool = True


class Combination(Section):
    pairs: Annotated[list[str], Field(min_length=2)]


class SpectraSettings(Section):
    estimate: SpectrumList = Field(default_factory=lambda: ["TT", "TE", "EE", "BB"])  # type: ignore[arg-type]
    lmax: Multipole | None = None
    project_below: Multipole = 2


class Simulations(Section):
    realisations: Count = 10000
    block: Count = 1000
