"""The whole config."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from taumpi.config.dataset import DatasetConfig
from taumpi.config.history import History
from taumpi.config.likelihoods import AnyLikelihood, LikelihoodSettings, TableSettings
from taumpi.config.mcmc import Mcmc
from taumpi.config.section import Name
from taumpi.config.validation import Validation
from taumpi.config.variants import Only


@dataclass(frozen=True)
class Variant:
    """One of a config's variants, as a whole config."""

    config: "Config"
    only: Only
    sections: list[str]  # in which it sets a key


class Config(DatasetConfig):
    """An analysis: its data, and the likelihoods, validation, chains and variants that are asked of them."""

    likelihoods: dict[Name, AnyLikelihood] = Field(default_factory=dict)
    validation: Validation | None = None
    mcmc: Mcmc | None = None
    history: History | None = None
    variants: dict[Name, dict[str, Any]] = Field(default_factory=dict)  # as written
    _varied: dict[str, Variant] = PrivateAttr(default_factory=dict)
    _notes: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _free_r(self) -> Self:
        if self.theory.r:
            self.likelihoods.update({name: settings.with_free_r() for name, settings in self.likelihoods.items()})
        return self

    @model_validator(mode="after")
    def _observation_matrices(self) -> Self:
        with_matrix = {name for name, settings in self.maps.items() if settings.observation_matrix}
        filtered_pairs = {name for name, pair in self.pairs.items() if with_matrix & set(pair.maps)}
        for name, settings in self.likelihoods.items():
            if any(filtered_pairs & set(self.members(pair)) for pair in settings.pairs or self.pairs):
                self.likelihoods[name] = settings.with_coupled_multipoles()
        return self

    @property
    def varied(self) -> dict[str, Variant]:
        """The variants, each with its whole config. The reader fills this in."""
        return self._varied

    @property
    def notes(self) -> list[str]:
        """What the reader has left out, and why."""
        return self._notes

    @property
    def names(self) -> list[str]:
        """The names of the maps, templates, channels, pairs, combinations and likelihoods."""
        return [*self.maps, *self.templates, *self.channels, *self.all_pairs, *self.likelihoods]

    def multipoles(self, likelihood: LikelihoodSettings) -> range:
        """Return the multipoles that a likelihood uses."""
        return range(likelihood.lmin, (likelihood.lmax or likelihood.default_lmax(self.lmax)) + 1)

    def likelihoods_of(self, pair: str) -> dict[str, LikelihoodSettings]:
        """Return the likelihoods that are built for a pair. Published tables belong to none."""
        return {
            name: settings
            for name, settings in self.likelihoods.items()
            if not isinstance(settings, TableSettings) and (not settings.pairs or pair in settings.pairs)
        }

    @property
    def likelihood_keys(self) -> list[tuple[str, str]]:
        """Every (pair, likelihood) that is built."""
        return [(pair, name) for pair in self.all_pairs for name in self.likelihoods_of(pair)]
