"""[pairs.NAME], [combinations.NAME], and the [spectra] and [simulations] of each."""

from typing import Annotated, Literal

from pydantic import Field

from taumpi.config.files import TableFile
from taumpi.config.section import Count, Multipole, Section, SpectrumList


class Pair(Section):
    """Two maps whose cross-spectra are estimated, or are given as a `measured` table."""

    maps: Annotated[list[str], Field(min_length=2, max_length=2)]
    measured: TableFile | None = None
    in_mean: bool = True


class Combination(Section):
    """Several pairs in one estimator."""

    pairs: Annotated[list[str], Field(min_length=2)]


class SpectraSettings(Section):
    """Which spectra and multipoles are estimated."""

    estimate: SpectrumList = Field(default_factory=lambda: ["TT", "TE", "EE", "BB"])  # type: ignore[arg-type]
    lmax: Multipole | None = None
    project_below: Multipole = 2


class Simulations(Section):
    """How many spectra are simulated at each τ, the most in one task, and how they are drawn."""

    realisations: Count = 10000
    block: Count = 1000
    draws: Literal["shared", "independent"] = "shared"
    noise: Literal["model", "residuals"] = "model"
