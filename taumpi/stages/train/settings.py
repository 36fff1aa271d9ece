"""The keys of a likelihood with method = "delfi"."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from taumpi.config.dataset import DatasetConfig
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.section import Count, NonNegative, Positive, Section

# The (MADEs, layers, units) of each network in the paper's stack.
PAPER_NETWORKS = [(20, 2, 50), (10, 2, 50), (5, 2, 50), (3, 2, 75), (5, 2, 75), (10, 2, 75), (20, 2, 75), (5, 3, 35)]
FORMAT_1_TOLERANCE = 1e-3


class NetworkSettings(Section):
    """The size of one flow."""

    mades: Annotated[int, Field(ge=1, le=1000)]
    layers: Annotated[int, Field(ge=1, le=100)] = 2
    units: Annotated[int, Field(ge=1, le=10_000)] = 50


class Training(Section):
    """How each flow is trained."""

    batch: Count = 512
    learning_rate: Positive = 2e-3
    decay: Annotated[Positive, Field(le=1)] = 0.3
    patience: Count = 3
    tolerance: NonNegative | None = None
    epochs: Count = 100
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    average: bool = True

    def for_fingerprint(self) -> dict[str, Any]:
        """The default tolerance counts as the one that format 1 had, so that those networks stay up to date."""
        tolerance: float | str | None = self.tolerance
        if tolerance is None:
            tolerance = FORMAT_1_TOLERANCE
        elif tolerance == FORMAT_1_TOLERANCE:
            tolerance = "fixed"
        return dict(self) | {"tolerance": tolerance}


def _paper_networks() -> list[NetworkSettings]:
    return [NetworkSettings(mades=mades, layers=layers, units=units) for mades, layers, units in PAPER_NETWORKS]


class DelfiSettings(LikelihoodSettings):
    """A stack of flows, and what is done to the spectra before them."""

    takes = ("TT", "TE", "EE")
    from_simulations = True
    takes_spectra = False
    compression: Literal["none", "variance_gamma", "momento"] = "none"
    standardise: Literal["quantiles", "global"] = "quantiles"
    samples: Annotated[int, Field(ge=100, le=10**12)] | None = None
    networks: Annotated[list[NetworkSettings], Field(min_length=1)] = Field(default_factory=_paper_networks)
    training: Training = Training()

    def problems(self, config: DatasetConfig) -> Iterator[str]:
        grid = config.theory.tau
        if self.compression != "none" and not grid.min <= config.theory.fiducial_tau <= grid.max:
            yield ".compression takes scores at theory.fiducial_tau, which is outside theory.tau."
