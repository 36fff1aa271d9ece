"""The whole config."""

from pydantic import Field

from taumpi.config.files import Folder
from taumpi.config.likelihoods import AnyLikelihood, LikelihoodSettings, TableSettings
from taumpi.config.maps import Map, Template
from taumpi.config.mcmc import Mcmc
from taumpi.config.section import Name, Section
from taumpi.config.sky import Sky
from taumpi.config.spectra import Pair, Simulations, SpectraSettings
from taumpi.config.theory import Theory
from taumpi.config.validation import Validation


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
    likelihoods: dict[Name, AnyLikelihood] = Field(default_factory=dict)
    validation: Validation | None = None
    mcmc: Mcmc | None = None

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
