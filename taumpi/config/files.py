"""How the config names a file: a path or an array, alone or in a table that says what a header does not."""

import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from taumpi.config.section import NonNegative, Positive, Section, Whole
from taumpi.engine.fingerprints import Pattern
from taumpi.files.in_memory import File, InMemoryArray, InMemoryArrays
from taumpi.files.keywords import HIGHEST_GHZ
from taumpi.files.units import parse_unit


def _expanded(text: Any) -> str:
    """Return a path with ~, $NAME and ${NAME:-default} replaced."""
    if not isinstance(text, str) or not text:
        raise ValueError("expected a path in quotes")
    text = re.sub(r"\$\{(\w+):-([^}]*)\}", lambda match: os.environ.get(match[1]) or match[2], text)
    return os.path.expanduser(os.path.expandvars(text))


def _path(text: Any, info: ValidationInfo) -> Path:
    """Return a path from the context's `folder`. The files that a ready config is `shipped` with stand there too."""
    context = info.context or {}
    text = _expanded(text)
    shipped = context.get("shipped", {})
    if text in shipped:
        return shipped[text]
    return Path(os.path.normpath(os.path.join(context.get("folder", ""), text)))


def _file(value: Any, info: ValidationInfo) -> File:
    if isinstance(value, InMemoryArrays):
        raise ValueError("expected one array of one or two dimensions, and found a stack of them")
    return value if isinstance(value, InMemoryArray) else _path(value, info)


def _files(value: Any, info: ValidationInfo) -> Pattern | InMemoryArrays:
    if isinstance(value, InMemoryArray | InMemoryArrays):
        return value if isinstance(value, InMemoryArrays) else InMemoryArrays([value])
    folder = glob.escape(str((info.context or {}).get("folder", "")))
    return Pattern(os.path.normpath(os.path.join(folder, _expanded(value))))


def _known_unit(unit: str) -> str:
    if parse_unit(unit) is None:
        raise ValueError(f"{unit!r} is not a unit that taumpi knows: use K_CMB, mK_CMB, uK_CMB, or K_RJ and so on")
    return unit


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _spelling(**aliases: str) -> BeforeValidator:
    def normalise(value: Any) -> Any:
        word = value.lower().replace("_", "") if isinstance(value, str) else value
        return aliases.get(word, word) if isinstance(word, str) else word

    return BeforeValidator(normalise)


Folder = Annotated[Path, BeforeValidator(_path)]
Location = Annotated[File, PlainValidator(_file)]
Unit = Annotated[str, AfterValidator(_known_unit)]
Ordering = Annotated[Literal["ring", "nested"], _spelling(nest="nested")]
Convention = Annotated[Literal["cosmo", "iau"], _spelling()]
Coordinates = Annotated[
    Literal["galactic", "ecliptic", "equatorial"], _spelling(g="galactic", e="ecliptic", c="equatorial")
]
Frequency = Annotated[Positive, Field(lt=HIGHEST_GHZ)]
Dtype = Literal["float32", "float64", "<f4", "<f8", ">f4", ">f8"]
Extensions = Annotated[list[str | Whole], BeforeValidator(_as_list), Field(min_length=1)]


class FileLayout(Section):
    """How any file of numbers is stored."""

    extension: Extensions | None = None  # of a FITS file: the names or numbers of those to read
    missing: float | None = None  # the value that marks an unset pixel or an empty cell


class PixelLayout(FileLayout):
    """How any file of HEALPix pixels is stored."""

    shorthand = "path"
    ordering: Ordering | None = None
    dtype: Dtype | None = None
    dataset: str | None = None  # of an HDF5 file


class MapFormat(PixelLayout):
    """What a map's file holds."""

    unit: Unit | None = None
    check_unit: bool = True
    convention: Convention | None = None
    coordinates: Coordinates | None = None
    columns: Annotated[list[str], Field(min_length=1, max_length=3)] | None = None
    pixel_window: bool = True  # the pixels are averages, not point samples
    frequency_ghz: Frequency | None = None
    zero_is_unset: bool | None = None
    weighted: Literal[False] | None = None


class MapFile(MapFormat):
    """One map."""

    path: Location


class MatrixFile(PixelLayout):
    """A noise covariance, or its inverse."""

    path: Location
    unit: Unit | None = None
    check_unit: bool = True
    convention: Convention | None = None
    coordinates: Coordinates | None = None
    frequency_ghz: Frequency | None = None
    inverse: bool = False


class TableFile(FileLayout):
    """A table of spectra."""

    shorthand = "path"
    path: Location
    form: Annotated[Literal["cl", "dl"], _spelling()] | None = None
    unit: Unit | None = None
    check_unit: bool = True
    columns: list[str] | None = None  # names for all the columns, in place of the header's
    column: str | None = None  # the one to read
    first_ell: Annotated[int, Field(ge=0, le=10**5)] | None = None  # of a table that has no column of ℓ
    zero_is_unset: bool | None = None
    frequency_ghz: Frequency | None = None


class MaskSpec(PixelLayout):
    """A mask: a file, or a Galactic cut."""

    path: Location | None = None
    galactic_fsky: Annotated[Positive, Field(le=1)] | None = None
    apodise_deg: NonNegative = 5.0
    threshold: Annotated[Positive, Field(le=1)] = 0.5
    coordinates: Coordinates | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.require_one("path", "galactic_fsky")
        return self


class WindowSpec(FileLayout):
    """A window or a beam: a named shape, a Gaussian, or a file."""

    shape: Literal["cosine", "none"] | None = None
    fwhm_arcmin: Positive | None = None
    taper: Annotated[list[Whole], Field(min_length=2, max_length=2)] | None = None
    path: Location | None = None
    columns: list[str] | None = None  # names for all the columns, in place of the header's
    squared: bool | None = None

    @classmethod
    def from_text(cls, text: str) -> Any:
        return {"path" if "." in text else "shape": text}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.require_one("shape", "fwhm_arcmin", "path")
        if self.taper and (self.shape != "cosine" or self.taper[0] >= self.taper[1]):
            raise ValueError(
                'taper needs shape = "cosine", and is the ℓ at which it leaves 1 and that at which it is 0'
            )
        of_a_file = (self.columns, self.squared, self.extension, self.missing)
        if self.path is None and any(value is not None for value in of_a_file):
            raise ValueError("columns, squared, extension and missing describe a file, and no path is given")
        return self


class TransferFile(FileLayout):
    """A transfer function: the amplitude that is left of each multipole of T, E and B."""

    shorthand = "path"

    path: Location
    columns: list[str] | None = None  # names for all the columns, in place of the header's
    squared: bool | None = None


class ObservationMatrixFile(Section):
    """A filter on a map's own pixels. Its frame and convention are by default those of the map's file."""

    shorthand = "path"

    path: Location
    ordering: Ordering | None = None
    check_ordering: bool = True
    convention: Convention | None = None
    coordinates: Coordinates | None = None


class MapFiles(MapFormat):
    """The maps that a glob matches."""

    path: Annotated[Pattern | InMemoryArrays, PlainValidator(_files)]
    beam: WindowSpec | None = None  # in place of the map's
    filtered: Literal[True] | None = None  # an input sky has met the map's transfer function and matrix already
