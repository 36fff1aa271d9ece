"""[likelihoods.NAME]: the keys that all methods share. Each method's stage adds its own."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo
from pydantic_core import PydanticCustomError

from taumpi.config.dataset import DatasetConfig
from taumpi.config.files import Location
from taumpi.config.section import Multipole, Section, SpectrumList

USUAL_LMAX = 29


class LikelihoodSettings(Section):
    """The keys of any likelihood. The class variables describe its method."""

    takes: ClassVar[tuple[str, ...]] = ("EE",)  # the spectra that it can use
    from_simulations: ClassVar[bool] = False
    takes_spectra: ClassVar[bool] = True  # it can judge any theory, and not only those of the τ grid
    uses_every_multipole: ClassVar[bool] = False  # also those above its lmax
    method: str
    spectra: SpectrumList = Field(default_factory=lambda: ["EE"])  # type: ignore[arg-type]
    lmin: Multipole = 2
    lmax: Multipole | None = None
    pairs: list[str] | None = None

    @property
    def kind(self) -> str:
        """The name by which the checks know the likelihood."""
        return self.method

    @property
    def layout(self) -> str:
        """The name under which its stage lists the layout of its product."""
        return self.kind

    @property
    def estimated(self) -> list[str]:
        """The spectra that spectra.estimate must hold."""
        return list(self.spectra)

    def with_free_r(self) -> Self:
        """Return the settings as they must be if the theory has r."""
        return self

    def with_coupled_multipoles(self) -> Self:
        """Return the settings as they must be if an observation matrix mixes the multipoles of its maps."""
        return self

    def default_lmax(self, estimated: int) -> int:
        """Return the lmax that it has without that key, if the spectra are `estimated` up to this ℓ."""
        return min(USUAL_LMAX, estimated)

    def problems(self, config: DatasetConfig) -> Iterator[str]:
        """Yield each conflict with the rest of the config, as the words that follow likelihoods.NAME."""
        yield from ()


class TableSettings(LikelihoodSettings):
    """A published table, which belongs to no pair and needs no stage to make it."""

    file: Location

    @property
    def multipoles(self) -> range:
        """Those of the table that are used."""
        return range(self.lmin, (self.lmax or USUAL_LMAX) + 1)

    def default_lmax(self, estimated: int) -> int:
        return USUAL_LMAX

    def problems(self, config: DatasetConfig) -> Iterator[str]:
        if (self.lmax or 0) > USUAL_LMAX:
            yield f".lmax: a table ends at ℓ = {USUAL_LMAX}."


def _of_its_method(value: Any, info: ValidationInfo) -> Any:
    """Validate a likelihood's table with the settings class of the method that it names."""
    if not isinstance(value, dict):
        return value
    methods = {**(info.context or {}).get("methods", {}), "table": TableSettings}
    if str(value.get("method")) not in methods:
        raise PydanticCustomError("method", "method must be one of {names}", {"names": ", ".join(methods)})
    return methods[value["method"]].model_validate(value, context=info.context)


AnyLikelihood = Annotated[SerializeAsAny[LikelihoodSettings], BeforeValidator(_of_its_method)]
