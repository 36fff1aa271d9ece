"""[validation]."""

from typing import Annotated

from pydantic import Field

from taumpi.config.section import NonNegative, Positive, Section


class Validation(Section):
    """The simulated skies on which the likelihoods are tried."""

    tau: Annotated[list[Positive], Field(min_length=1)] = Field(default_factory=lambda: [0.05, 0.06, 0.07])
    r: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    skies: Annotated[int, Field(ge=10, le=10**7)] = 1000
    held_out: bool = True
    noise_scale: Annotated[Positive, Field(le=1e6)] = 1.0
