"""The whole config."""

from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from taumpi.config.files import Folder
from taumpi.config.history import History
from taumpi.config.likelihoods import AnyLikelihood, LikelihoodSettings, TableSettings
from taumpi.config.maps import Map, Template
from taumpi.config.mcmc import Mcmc
from taumpi.config.section import Name, Section
from taumpi.config.sky import Sky
from taumpi.config.spectra import Combination, Pair, Simulations, SpectraSettings
from taumpi.config.theory import Theory
from taumpi.config.validation import Validation
from taumpi.config.variants import Variant
from taumpi.errors import UserError


class Config(Section):
    output: Folder = Field(default="runs", validate_default=True)  # type: ignore[assignment]
    seed: int = 2021
    title: str | None = None
    mock: bool = False
    sky: Sky = Sky()
    theory: Theory = Theory()
    spectra: SpectraSettings = SpectraSettings()
    simulations: Simulations = Simulations()
    templates: dict[Name, Template] = Field(default_factory=dict)
    maps: dict[Name, Map] = Field(default_factory=dict)
    pairs: dict[Name, Pair] = Field(default_factory=dict)
    combinations: dict[Name, Combination] = Field(default_factory=dict)
    likelihoods: dict[Name, AnyLikelihood] = Field(default_factory=dict)
    validation: Validation | None = None
    mcmc: Mcmc | None = None
    history: History | None = None
    variants: dict[Name, dict[str, Any]] = Field(default_factory=dict)  # as written
    _varied: dict[str, Variant] = PrivateAttr(default_factory=dict)
    _notes: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _free_r(self) -> Self:
        self.likelihoods.update({name: own.with_free_r() for name, own in self.likelihoods.items() if self.theory.r})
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
    def lmax(self) -> int:
        """The highest ℓ estimated."""
        return self.spectra.lmax or min(31, 2 * self.sky.nside - 1)

    @property
    def needs_temperature(self) -> bool:
        return bool({"TT", "TE"} & set(self.spectra.estimate))

    @property
    def needs_polarisation(self) -> bool:
        return self.spectra.estimate != ["TT"]

    @property
    def all_pairs(self) -> list[str]:
        """The pairs and then the combinations, which stand wherever a pair does."""
        return [*self.pairs, *self.combinations]

    @property
    def is_forecast(self) -> bool:
        """Whether it has pairs, and describes only their noise."""
        data = (
            pair.measured or self.maps[name].file
            for pair in self.pairs.values()
            for name in pair.maps
            if name in self.maps
        )
        return bool(self.pairs) and not any(data)

    def require_data(self) -> None:
        for name, pair in self.pairs.items() if self.is_forecast else ():
            raise UserError(
                f"maps.{pair.maps[0]}.file is required, unless pairs.{name} gives a `measured` table. Without data "
                "there is only tau-forecast."
            )

    def members(self, pair: str) -> list[str]:
        """Return the pairs of a combination. A pair is its own only member."""
        return self.combinations[pair].pairs if pair in self.combinations else [pair]

    def maps_of(self, pair: str) -> list[str]:
        if pair in self.pairs:
            return self.pairs[pair].maps
        return list(dict.fromkeys(name for member in self.members(pair) for name in self.pairs[member].maps))

    def is_measured(self, pair: str) -> bool:
        """Say whether any of its spectra come from a table, and not from maps."""
        return any(self.pairs[member].measured for member in self.members(pair))

    def wholes(self, name: str) -> list[str]:
        """Return the map that this one is part of, the map that that is part of, and so on."""
        found: list[str] = []
        while (whole := self.maps[name].part_of) in self.maps and whole not in found:
            found.append(name := str(whole))
        return found

    def multipoles(self, likelihood: LikelihoodSettings) -> range:
        return range(likelihood.lmin, (likelihood.lmax or likelihood.default_lmax(self.lmax)) + 1)

    def likelihoods_of(self, pair: str) -> dict[str, LikelihoodSettings]:
        """Return the likelihoods that are built for a pair. Published tables belong to none."""
        ours = {name: own for name, own in self.likelihoods.items() if not isinstance(own, TableSettings)}
        return {name: own for name, own in ours.items() if pair in (own.pairs or [pair])}

    def partner(self, name: str) -> str | None:
        """Return the other map of the first pair of files that holds this map."""
        pairs = [pair.maps for pair in self.pairs.values() if name in pair.maps and not pair.measured]
        return next((other for maps in pairs for other in maps if other != name), None)

    def source(self, kind: str, name: str) -> Map | Template:
        return self.maps[name] if kind == "maps" else self.templates[name]
