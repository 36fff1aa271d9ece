"""[history]."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from taumpi.config.section import Count, Positive, Section
from taumpi.inference.knots import IONISED_BY, NEUTRAL_ABOVE

CLOSEST = 0.5  # two knots, in z


def _spread_out(knots: list[float]) -> list[float]:
    if any(later - earlier < CLOSEST for earlier, later in pairwise([IONISED_BY, *knots, NEUTRAL_ABOVE])):
        raise ValueError(
            f"they must rise between z = {IONISED_BY:g} and {NEUTRAL_ABOVE:g}, with gaps of {CLOSEST} or more"
        )
    return knots


class History(Section):
    """The chain of reionization histories."""

    likelihood: str | None = None
    pair: str | None = None
    prior: Literal["tau", "knots"] = "tau"
    knots: Annotated[list[float], Field(min_length=2, max_length=10), AfterValidator(_spread_out)] = Field(
        default_factory=lambda: [7.0, 8.5, 10.5, 13.0, 16.0, 20.0, 25.0]
    )
    surrogate_tolerance: Positive = 0.05
    effective_samples: Count = 2000
    max_steps: Count = 20000
