"""[mcmc]."""

from typing import Annotated, Any, Literal

from pydantic import Field

from taumpi.config.files import Folder
from taumpi.config.section import Count, Positive, Section


class AmplitudePrior(Section):
    """The Gaussian prior on 10⁹ A_s e^(−2τ) that stands in for high-ℓ data."""

    mean: Positive = 1.870
    std: Positive = 0.012


class Mcmc(Section):
    """The chain of cosmological parameters."""

    likelihood: str | None = None
    pair: str | None = None
    cobaya: dict[str, dict[str, Any]] = Field(default_factory=dict)
    packages_path: Folder | None = None
    amplitude_prior: AmplitudePrior | None = None
    theory: Literal["surrogate", "camb"] = "surrogate"
    surrogate_tolerance: Positive = 0.2
    walkers: Annotated[int, Field(ge=8, le=10**5)] | None = None
    effective_samples: Count = 2000
    max_steps: Count = 20000
