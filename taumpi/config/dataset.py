"""The part of a config that describes the data: all that comes before the likelihoods."""

from pydantic import Field

from taumpi.config.files import Folder
from taumpi.config.maps import Map, Template
from taumpi.config.section import Name, Section
from taumpi.config.sky import Sky
from taumpi.config.spectra import Combination, Pair, Simulations, SpectraSettings
from taumpi.config.theory import Theory
from taumpi.errors import UserError

USUAL_ESTIMATED_LMAX = 31


class DatasetConfig(Section):
    """The sky, the theory, the maps and their pairs. A method that takes a `pair` takes a combination too."""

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

    @property
    def lmax(self) -> int:
        """The highest ℓ estimated."""
        return self.spectra.lmax or min(USUAL_ESTIMATED_LMAX, 2 * self.sky.nside - 1)

    @property
    def needs_temperature(self) -> bool:
        """Whether any estimated spectrum takes T."""
        return bool({"TT", "TE"} & set(self.spectra.estimate))

    @property
    def needs_polarisation(self) -> bool:
        """Whether any estimated spectrum takes Q and U."""
        return self.spectra.estimate != ["TT"]

    @property
    def all_pairs(self) -> list[str]:
        """The pairs and then the combinations, which stand wherever a pair does."""
        return [*self.pairs, *self.combinations]

    @property
    def is_forecast(self) -> bool:
        """Whether it has pairs, and describes only their noise."""
        for pair in self.pairs.values():
            for name in pair.maps:
                if name in self.maps and (pair.measured or self.maps[name].file):
                    return False
        return bool(self.pairs)

    def require_data(self) -> None:
        """Stop if the config describes only noise."""
        if self.is_forecast:
            name, pair = next(iter(self.pairs.items()))
            raise UserError(
                f"maps.{pair.maps[0]}.file is required, unless pairs.{name} gives a `measured` table. Without data "
                "there is only tau-forecast."
            )

    def members(self, pair: str) -> list[str]:
        """Return the pairs of a combination. A pair is its own only member."""
        return self.combinations[pair].pairs if pair in self.combinations else [pair]

    def maps_of(self, pair: str) -> list[str]:
        """Return a pair's two maps, or each of a combination's once."""
        if pair in self.pairs:
            return self.pairs[pair].maps
        return list(dict.fromkeys(name for member in self.members(pair) for name in self.pairs[member].maps))

    def is_measured(self, pair: str) -> bool:
        """Say whether any of its spectra come from a table, and not from maps."""
        return any(self.pairs[member].measured for member in self.members(pair))

    def wholes(self, name: str) -> list[str]:
        """Return the map that this one is part of, the map that that is part of, and so on."""
        wholes: list[str] = []
        whole = self.maps[name].part_of
        while whole is not None and whole in self.maps and whole not in wholes:
            wholes.append(whole)
            whole = self.maps[whole].part_of
        return wholes

    def partner(self, name: str) -> str | None:
        """Return the other map of the first pair of files that holds this map. One with its response is preferred."""
        others = []
        for pair in self.pairs.values():
            if name in pair.maps and not pair.measured:
                others += [other for other in pair.maps if other != name]
        response = self.maps[name].response
        alike = [other for other in others if other in self.maps and self.maps[other].response == response]
        return next(iter(alike or others), None)

    def source(self, kind: str, name: str) -> Map | Template:
        """Return the table of one of the "maps" or of the "templates"."""
        return self.maps[name] if kind == "maps" else self.templates[name]
