"""What every table of the config has in common, and the types of its values."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from taumpi.files.held import HeldArray, HeldArrays


class Section(BaseModel):
    """A table of the config. Unknown keys and values of the wrong type are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
    shorthand: ClassVar[str | None] = None  # the key that a bare string stands for
    added_later: ClassVar[tuple[str, ...]] = ()  # switches that enter a fingerprint only when on, so old ones hold

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, HeldArray | HeldArrays):
            return {cls.shorthand or "path": value}
        return cls.from_text(value) if isinstance(value, str) else value

    @classmethod
    def from_text(cls, text: str) -> Any:
        return {cls.shorthand: text} if cls.shorthand else text

    def for_fingerprint(self) -> dict[str, Any]:
        return {key: value for key, value in self if value or key not in self.added_later}

    def require_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None and getattr(self, key) is not False for key in keys) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")


def _name(name: str) -> str:
    if not name or name.startswith(".") or "/" in name or "\\" in name or not name.isprintable() or len(name) > 80:
        raise ValueError("a name becomes a file name: use 1 to 80 printable characters, no slash, no leading dot")
    return name


def _ordered(spectra: list[str]) -> list[str]:
    return [name for name in ("TT", "TE", "EE", "BB") if name in spectra]


Name = Annotated[str, AfterValidator(_name)]
Count = Annotated[int, Field(ge=1)]
Multipole = Annotated[int, Field(ge=2)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Spectrum = Annotated[
    Literal["TT", "TE", "EE", "BB"], BeforeValidator(lambda name: name.upper() if isinstance(name, str) else name)
]
SpectrumList = Annotated[list[Spectrum], Field(min_length=1), AfterValidator(_ordered)]
