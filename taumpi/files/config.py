"""The config's schema. docs/config.md describes each key."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from taumpi.files.inputs import (
    Location,
    MapFile,
    MapFiles,
    MaskSpec,
    MatrixFile,
    Positive,
    Section,
    TableFile,
    WindowSpec,
)
from taumpi.spectra.theory import FINE_STEP


def _name(name: str) -> str:
    if not name or name.startswith(".") or "/" in name or "\\" in name or not name.isprintable() or len(name) > 80:
        raise ValueError("a name becomes a file name: use 1 to 80 printable characters, no slash, no leading dot")
    return name


def _ordered(spectra: list[str]) -> list[str]:
    return [name for name in ("TT", "TE", "EE", "BB") if name in spectra]


Name = Annotated[str, AfterValidator(_name)]
Count = Annotated[int, Field(ge=1)]
Multipole = Annotated[int, Field(ge=2)]
NonNegative = Annotated[float, Field(ge=0)]
Spectrum = Annotated[
    Literal["TT", "TE", "EE", "BB"], BeforeValidator(lambda name: name.upper() if isinstance(name, str) else name)
]
SpectrumList = Annotated[list[Spectrum], Field(min_length=1), AfterValidator(_ordered)]


class Regularisation(Section):
    temperature: NonNegative = 2.0
    polarisation: NonNegative = 0.02


class Sky(Section):
    nside: Literal[4, 8, 16, 32] = 16
    band_limit: Multipole | None = None
    window: WindowSpec = WindowSpec(shape="cosine")
    pixel_window: bool = True
    temperature_mask: MaskSpec = MaskSpec(galactic_fsky=0.70)
    polarisation_mask: MaskSpec = MaskSpec(galactic_fsky=0.54)
    cleaning_mask: MaskSpec = MaskSpec(galactic_fsky=0.70)
    processing_mask: MaskSpec | None = None
    regularisation_uk: Regularisation = Regularisation()

    @property
    def lmax(self) -> int:
        """The highest ℓ that a map holds."""
        return self.band_limit or 3 * self.nside - 1


class TauGrid(Section):
    min: Positive = 0.01
    max: Positive = 0.2
    step: Positive = 0.001

    @property
    def values(self) -> list[float]:
        return [round(self.min + i * self.step, 10) for i in range(int((self.max - self.min) / self.step + 1e-6) + 1)]

    @property
    def subdivisions(self) -> int:
        """The parts into which each step must be cut for ln L to be interpolated."""
        return math.ceil(self.step / FINE_STEP - 1e-6) if len(self.values) > 2 else 1

    @property
    def refined(self) -> "TauGrid":
        return TauGrid(min=self.min, max=self.values[-1], step=self.step / self.subdivisions)

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not 0 <= (self.max - self.min) / self.step <= 1e4:
            raise ValueError("min, max and step must give at most 10,000 points, with min no greater than max")
        return self


class Theory(Section):
    fiducial_tau: Positive = 0.06
    tau: TauGrid = TauGrid()
    amplitude: Positive = 1.870
    camb: dict[str, Any] = Field(default_factory=dict)


class SpectraSettings(Section):
    estimate: SpectrumList = Field(default_factory=lambda: ["TT", "TE", "EE", "BB"])  # type: ignore[arg-type]
    lmax: Multipole | None = None


class Simulations(Section):
    realisations: Count = 10000
    block: Count = 1000


class NoiseModel(Section):
    shorthand = "covariance"
    forms: ClassVar[tuple[str, ...]] = ("covariance", "spectrum", "white_uk_arcmin")
    covariance: MatrixFile | None = None
    spectrum: TableFile | None = None
    white_uk_arcmin: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_table_is_a_covariance(cls, value: Any) -> Any:
        return {"covariance": value} if isinstance(value, dict) and "path" in value else value

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.require_one(*self.forms)
        return self

    @property
    def is_given(self) -> bool:
        return any(getattr(self, key) is not None for key in NoiseModel.forms)


class NoiseSimulations(Section):
    simulations: MapFiles | None = None
    input_sky: MapFiles | None = None


class TemplateNoise(NoiseModel, NoiseSimulations):
    forms = ("simulations", *NoiseModel.forms)

    @model_validator(mode="after")
    def _one_form(self) -> Self:  # type: ignore[override]
        if self.is_given:
            self.require_one(*self.forms)
        return self


class Noise(NoiseModel, NoiseSimulations):
    forms = (*TemplateNoise.forms, "from_maps")
    added_later = ("from_maps", "raw")
    from_maps: bool = False
    raw: bool = False
    model: Literal["learnt", "paper"] = "learnt"
    hold_out: Annotated[int, Field(ge=0)] = 100
    base: NoiseModel = NoiseModel(white_uk_arcmin=50.0)
    variance: MapFile | None = None
    subtract_mean: bool = True
    lmax: Multipole = 4

    @model_validator(mode="after")
    def _fit_needs_simulations(self) -> Self:
        unused = self.model_fields_set - {*self.forms, "raw"}
        if self.raw and not self.is_given:
            raise ValueError("raw describes a given covariance, spectrum or white_uk_arcmin")
        if self.simulations is None and unused:
            raise ValueError(f"{min(unused)} belongs to the fit of simulations, and none are given")
        return self


class Source(Section):
    file: MapFile | None = None
    prepared: bool = False
    beam: WindowSpec | None = None


class Template(Source):
    file: MapFile
    noise: TemplateNoise | None = None


class Coefficients(Section):
    temperature: dict[str, float] = Field(default_factory=dict)
    polarisation: dict[str, float] = Field(default_factory=dict)


class Map(Source):
    clean_with: list[str] = Field(default_factory=list)
    coefficients: Coefficients = Coefficients()
    cleaning: Literal["plain", "weighted"] | None = None
    marginalise: bool = False
    noise: Noise | None = None

    @property
    def is_weighted(self) -> bool:
        """With the templates marginalised, 1 + Σα is the map's gain, so by default it comes from the unbiased fit."""
        return self.marginalise if self.cleaning is None else self.cleaning == "weighted"


class Pair(Section):
    maps: Annotated[list[str], Field(min_length=2, max_length=2)]
    measured: TableFile | None = None
    in_mean: bool = True


class LikelihoodSettings(Section):
    method: str
    spectra: SpectrumList = Field(default_factory=lambda: ["EE"])  # type: ignore[arg-type]
    lmin: Multipole = 2
    lmax: Multipole | None = None
    pairs: list[str] | None = None

    @property
    def kind(self) -> str:
        return "quadratic momento" if getattr(self, "mode", None) == "quadratic" else self.method


class SimLowSettings(LikelihoodSettings):
    method: Literal["simlow"]
    abscissa: Literal["log", "linear"] = "log"


class PixelSettings(LikelihoodSettings):
    method: Literal["pixel"]


class TableSettings(LikelihoodSettings):
    method: Literal["table"]
    file: Location


class MomentoSettings(LikelihoodSettings):
    method: Literal["momento"]
    mode: Literal["linear", "quadratic"] = "linear"
    quadrature: Literal["gauss", "romberg"] = "gauss"


class NetworkSettings(Section):
    mades: Count
    layers: Count = 2
    units: Count = 50


PAPER_NETWORKS = [(20, 2, 50), (10, 2, 50), (5, 2, 50), (3, 2, 75), (5, 2, 75), (10, 2, 75), (20, 2, 75), (5, 3, 35)]


class Training(Section):
    batch: Count = 512
    learning_rate: Positive = 2e-3
    decay: Annotated[float, Field(gt=0, le=1)] = 0.3
    patience: Count = 3
    tolerance: NonNegative = 1e-3
    epochs: Count = 100
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    average: bool = True


class DelfiSettings(LikelihoodSettings):
    method: Literal["delfi"]
    compression: Literal["none", "variance_gamma", "momento"] = "none"
    standardise: Literal["quantiles", "global"] = "quantiles"
    samples: Annotated[int, Field(ge=100)] | None = None
    networks: Annotated[list[NetworkSettings], Field(min_length=1)] = Field(
        default_factory=lambda: [NetworkSettings(mades=m, layers=n, units=u) for m, n, u in PAPER_NETWORKS]
    )
    training: Training = Training()


AnyLikelihood = Annotated[
    SimLowSettings | MomentoSettings | DelfiSettings | PixelSettings | TableSettings, Field(discriminator="method")
]


class Validation(Section):
    tau: Annotated[list[Positive], Field(min_length=1)] = Field(default_factory=lambda: [0.05, 0.06, 0.07])
    skies: Annotated[int, Field(ge=10)] = 1000
    held_out: bool = True
    noise_scale: Positive = 1.0


class AmplitudePrior(Section):
    mean: Positive = 1.870
    std: Positive = 0.012


class Mcmc(Section):
    likelihood: str | None = None
    pair: str | None = None
    cobaya: dict[str, dict[str, Any]] = Field(default_factory=dict)
    packages_path: Location | None = None
    amplitude_prior: AmplitudePrior | None = None
    theory: Literal["surrogate", "camb"] = "surrogate"
    surrogate_tolerance: Positive = 0.2
    walkers: Annotated[int, Field(ge=8)] | None = None
    effective_samples: Count = 2000
    max_steps: Count = 20000


class Config(Section):
    output: Location = Field(default="runs", validate_default=True)  # type: ignore[assignment]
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
        if isinstance(likelihood, TableSettings):
            return range(likelihood.lmin, (likelihood.lmax or 29) + 1)
        usual = 10 if getattr(likelihood, "mode", None) == "quadratic" else 29
        return range(likelihood.lmin, (likelihood.lmax or min(usual, self.lmax)) + 1)

    def likelihoods_of(self, pair: str) -> dict[str, LikelihoodSettings]:
        """Return the likelihoods that are built for a pair. Published tables belong to none."""
        return {
            name: settings
            for name, settings in self.likelihoods.items()
            if settings.method != "table" and pair in (settings.pairs or [pair])
        }

    def scopes_of_checks(self, pair: str) -> list[tuple[int, int, list[str]]]:
        """Return (lmin, lmax, kinds) for each lmin of a pair's likelihoods, which is not blamed for lower multipoles.

        The kinds are those that have checks of their own.
        """
        likelihoods, scopes = self.likelihoods_of(pair).values(), []
        for lmin in sorted({settings.lmin for settings in likelihoods}):
            own = [settings for settings in likelihoods if settings.lmin == lmin]
            lmax = max(self.lmax if settings.method == "pixel" else self.multipoles(settings)[-1] for settings in own)
            scopes.append((lmin, lmax, sorted({settings.kind for settings in own} & {"momento", "pixel"})))
        return scopes or [(2, min(29, self.lmax), [])]

    def partner(self, name: str) -> str | None:
        """Return the other map of the first pair of files that holds this map."""
        pairs = [pair.maps for pair in self.pairs.values() if name in pair.maps and not pair.measured]
        return next((other for maps in pairs for other in maps if other != name), None)

    def source(self, kind: str, name: str) -> Map | Template:
        return self.maps[name] if kind == "maps" else self.templates[name]
