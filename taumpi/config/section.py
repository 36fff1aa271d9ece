"""What every table of the config has in common, and the types of its values."""

from collections.abc import Generator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from taumpi.files.in_memory import InMemoryArray, InMemoryArrays
from taumpi.tracing import KeyRead, note_read

LARGEST = 1e15  # magnitude of a number, and its inverse the smallest. The squares of these still fit in float32


class Section(BaseModel):
    """A table of the config. Unknown keys and values of the wrong type are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
    shorthand: ClassVar[str | None] = None  # the key that a bare string stands for
    added_later: ClassVar[tuple[str, ...]] = ()  # switches that enter a fingerprint only when on, so old ones hold

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, InMemoryArray | InMemoryArrays):
            return {cls.shorthand or "path": value}
        return cls.from_text(value) if isinstance(value, str) else value

    @classmethod
    def from_text(cls, text: str) -> Any:
        """Return the table that a bare string stands for."""
        return {cls.shorthand: text} if cls.shorthand else text

    if not TYPE_CHECKING:  # to mypy, this method would make every misspelt key valid

        def __getattribute__(self, name: str) -> Any:
            """Report the read of a key. Stepping into an inner table reads nothing yet."""
            value = object.__getattribute__(self, name)
            is_key = name in object.__getattribute__(self, "__dict__")
            if is_key and not _inner_tables(value):
                note_read(KeyRead(id(self), name))
            return value

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        yield from self.without().items()

    def without(self, *left_out: str) -> dict[str, Any]:
        """Return the values of all the keys but some. A recipe that takes these does not declare the keys left out."""
        return {key: getattr(self, key) for key in type(self).model_fields if key not in left_out}

    def for_fingerprint(self) -> dict[str, Any]:
        """Return the keys and values that enter a fingerprint."""
        return {key: value for key, value in self if value or key not in self.added_later}

    def table_names(self, prefix: str = "") -> dict[int, str]:
        """Return what starts the dotted keys of this table and of each table within it, by the table's id()."""
        names = {id(self): prefix}
        for key, value in self:
            for suffix, table in _inner_tables(value).items():
                names |= table.table_names(f"{prefix}{key}{suffix}.")
        return names

    def require_one(self, *keys: str) -> None:
        """Refuse the table unless exactly one of these keys is set."""
        values = [getattr(self, key) for key in keys]
        if sum(value is not None and value is not False for value in values) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")


def _inner_tables(value: Any) -> dict[str, Section]:
    """Return the tables that a key holds, each by what follows the key in its dotted name."""
    if isinstance(value, dict):
        items = {f".{name}": item for name, item in value.items()}
    elif type(value) is list:
        items = {f".{place}": item for place, item in enumerate(value)}
    else:
        items = {"": value}
    # isinstance is slow for pydantic's classes, and this runs at every read of a key.
    return {suffix: item for suffix, item in items.items() if Section in type(item).__mro__}


def _name(name: str) -> str:
    if not name or name.startswith(".") or "/" in name or "\\" in name or not name.isprintable() or len(name) > 80:
        raise ValueError("a name becomes a file name: use 1 to 80 printable characters, no slash, no leading dot")
    return name


def _ordered(spectra: list[str]) -> list[str]:
    return [name for name in ("TT", "TE", "EE", "BB") if name in spectra]


def _believable(number: float) -> float:
    if abs(number) > LARGEST:
        raise ValueError(f"{number:.3g} is too large to be meant. Check its exponent and its unit")
    if 0 < abs(number) < 1 / LARGEST:
        raise ValueError(f"{number:.3g} is too small to be meant. Check its exponent and its unit")
    return number


Name = Annotated[str, AfterValidator(_name)]
Whole = Annotated[int, Field(ge=0, le=10**12)]
Count = Annotated[int, Field(ge=1, le=10**12)]
Multipole = Annotated[int, Field(ge=2, le=10**5)]
Number = Annotated[float, AfterValidator(_believable)]
Positive = Annotated[float, Field(gt=0), AfterValidator(_believable)]
NonNegative = Annotated[float, Field(ge=0), AfterValidator(_believable)]
Spectrum = Annotated[
    Literal["TT", "TE", "EE", "BB"], BeforeValidator(lambda name: name.upper() if isinstance(name, str) else name)
]
SpectrumList = Annotated[list[Spectrum], Field(min_length=1), AfterValidator(_ordered)]
