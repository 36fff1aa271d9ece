"""Fingerprints of settings and of the files that they name."""

import glob
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from taumpi.errors import UserError
from taumpi.files.config import Config
from taumpi.files.inputs import Pattern, Section

# Files up to this size are known by their contents, so a copied analysis stays up to date. Larger ones,
# and sets of simulations, are known by name, size and time of change.
HASHED_BYTES = 1 << 27


def _members(value: Any) -> list[tuple[str, Any]] | None:
    if isinstance(value, Section | dict):
        switches = value.added_later if isinstance(value, Section) else ()
        return [(key, item) for key, item in dict(value).items() if (item if key in switches else item is not None)]
    return [(str(place), item) for place, item in enumerate(value)] if isinstance(value, list) else None


def _files_in(value: Any, key: str) -> Iterator[tuple[str, Path | Pattern]]:
    if isinstance(value, Path | Pattern):
        yield key, value
    for name, item in _members(value) or ():
        yield from _files_in(item, key if name == "path" else f"{key}.{name}".lstrip("."))


def _natural_order(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]


def _metadata(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Inputs:
    """Every file that the config names. One rank looks at them, and tells the others."""

    digests: dict[str, str]
    matches: dict[str, list[Path]]  # of each glob
    problems: dict[str, str]  # raised only if the file turns out to be needed
    mock: bool  # some file says that tau-mock wrote it

    @classmethod
    def survey(cls, config: Config) -> "Inputs":
        digests, matches, problems, mock = {}, {}, {}, False
        for key, location in _files_in(config.model_copy(update={"output": None, "mcmc": None}), ""):
            name = str(location)
            if name in digests or name in problems:
                continue
            try:
                if isinstance(location, Pattern):
                    matches[name] = [Path(match) for match in sorted(glob.glob(location), key=_natural_order)]
                    if not matches[name]:
                        raise UserError(f"{location} matches no file.")
                    digests[name] = digest([_metadata(match) for match in matches[name]])
                    continue
                with open(location, "rb") as file:
                    mock |= b"TAUMOCK =" in file.peek(8192)
                    small = location.stat().st_size <= HASHED_BYTES
                    digests[name] = (
                        hashlib.file_digest(file, "sha256").hexdigest() if small else digest(_metadata(location))
                    )
            except (OSError, UserError) as error:
                cause = f"{error.filename} cannot be read: {error.strerror}." if isinstance(error, OSError) else error
                hint = "Set that environment variable." if "$" in name else "Paths start at the config's folder."
                problems[name] = f"{key}: {cause} {hint}"
        return cls(digests, matches, problems, mock)

    def describe(self, value: Any) -> Any:
        """Return settings as plain data, with each file replaced by its digest."""
        if isinstance(value, Path | Pattern):
            if str(value) in self.problems:
                raise UserError(self.problems[str(value)])
            return self.digests[str(value)]
        members = _members(value)
        return value if members is None else {name: self.describe(item) for name, item in members}
