"""Fingerprints of settings and of the files that they name.

Settings are dicts, lists, paths, patterns and plain values, or objects whose `for_fingerprint()` returns those.
"""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taumpi.errors import UserError
from taumpi.tracing import FileRead, note_read

# Files up to this size are known by their contents, so a copied analysis stays up to date. Larger ones,
# and the files of a pattern, are known by name, size, time of change and a sample of their contents.
HASHED_BYTES = 1 << 27
PIECE_BYTES = 4096  # a sample is made of pieces of this size
PIECES_OF_A_MATCH = 4
PIECES_OF_A_LARGE_FILE = 64
GOLDEN_RATIO = (1 + 5**0.5) / 2
MOCK_MARK = b"TAUMOCK ="  # near the start of a file of mock data


class Pattern(str):
    """A glob, as opposed to the path of one file."""


def _plain(value: Any) -> Any:
    """Return a list as a dict, and drop what is None, so that a new optional key changes no fingerprint."""
    if hasattr(value, "for_fingerprint"):
        value = value.for_fingerprint()
    if isinstance(value, list):
        return {str(place): item for place, item in enumerate(value)}
    if isinstance(value, dict):
        return {key: item for key, item in value.items() if item is not None}
    return value


def _files_in(settings: Any, key: str) -> Iterator[tuple[str, Path | Pattern]]:
    """Yield each path and glob in some settings, with its dotted key."""
    value = _plain(settings)
    if isinstance(value, Path | Pattern):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            inner_key = key if name == "path" else f"{key}.{name}".lstrip(".")
            yield from _files_in(item, inner_key)


def _natural_order(name: str) -> list[Any]:
    """Return a sort key that puts sim_9 before sim_10."""
    text_and_numbers = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(text_and_numbers)]


def matches_of(pattern: str) -> list[Path]:
    """Return the files that a glob matches, in the order of their numbers. One that matches none is refused."""
    matches = [Path(match) for match in sorted(glob.glob(pattern), key=_natural_order)]
    if not matches:
        raise UserError(f"{pattern} matches no file.")
    return matches


def is_mock(path: Path) -> bool:
    """Say whether a file is marked as mock data. If it cannot be read, its reader will say why."""
    with suppress(OSError), open(path, "rb") as file:
        return MOCK_MARK in file.peek(8192)
    return False


def metadata(path: Path) -> tuple[str, int, int]:
    """Return a file's name, its size in bytes and its time of change in nanoseconds."""
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


def sample_of(paths: Sequence[Path], pieces: int) -> str:
    """Return a digest of so many pieces of each file. It tells apart files whose names, sizes and times are equal.

    The pieces lie elsewhere in each file, so that a masked part of the sky cannot hide them all.
    """
    sample = hashlib.sha256()
    for number, path in enumerate(paths):
        if not path.is_file():
            continue  # its reader will say what is wrong with it
        with open(path, "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            stride = max(size // pieces, PIECE_BYTES)
            shift = int((number + 1) * GOLDEN_RATIO % 1 * (stride - PIECE_BYTES))
            for offset in range(shift, size, stride):
                sample.update(os.pread(file.fileno(), PIECE_BYTES, offset))
    return sample.hexdigest()


def digest(value: Any) -> str:
    """Return a hash of some settings, as 32 hexadecimal digits."""

    def plain(item: Any) -> Any:
        return item.for_fingerprint() if hasattr(item, "for_fingerprint") else str(item)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=plain).encode()).hexdigest()[:32]


@dataclass
class Inputs:
    """The digests of every file that the settings name. One rank looks at the files, and tells the others."""

    digests: dict[str, str] = field(default_factory=dict)
    matches: dict[str, list[Path]] = field(default_factory=dict)  # of each glob
    samples: dict[str, str] = field(default_factory=dict)  # of each glob and large file
    problems: dict[str, str] = field(default_factory=dict)  # raised only if the file turns out to be needed
    mock: bool = False

    @classmethod
    def survey(cls, settings: Any, *, known: "Inputs | None" = None, under: str = "") -> "Inputs":
        """Look at every file that `settings` name, but for those already `known`. Messages put `under` before a key."""
        inputs = deepcopy(known) if known else cls()
        for key, location in _files_in(settings, under):
            name = str(location)
            if name in inputs.digests or name in inputs.problems:
                continue
            try:
                inputs.digests[name] = inputs._digest(location)
            except (OSError, UserError) as error:
                cause = f"{error.filename} cannot be read: {error.strerror}." if isinstance(error, OSError) else error
                hint = "Set that environment variable." if "$" in name else "Paths start at the config's folder."
                inputs.problems[name] = f"{key}: {cause} {hint}"
        return inputs

    def _digest(self, location: Path | Pattern) -> str:
        if isinstance(location, Pattern):
            self.matches[location] = matches_of(location)
            self.samples[location] = sample_of(self.matches[location], PIECES_OF_A_MATCH)
            return digest([metadata(match) for match in self.matches[location]])
        self.mock |= is_mock(location)
        with open(location, "rb") as file:
            if location.stat().st_size <= HASHED_BYTES:
                return hashlib.file_digest(file, "sha256").hexdigest()
        self.samples[str(location)] = sample_of([location], PIECES_OF_A_LARGE_FILE)
        return digest(metadata(location))

    def samples_in(self, settings: Any) -> dict[str, str]:
        """Return the sample of each glob and large file that the settings name, by its key."""
        locations = {key: str(location) for key, location in _files_in(settings, "")}
        return {key: self.samples[location] for key, location in locations.items() if location in self.samples}

    def files(self, pattern: Any) -> list[Any]:
        """Return the matches of a Pattern, or whatever list is given in its place."""
        self.describe(pattern)  # one that matches nothing is reported under its key
        return self.matches[pattern] if isinstance(pattern, Pattern) else pattern

    def describe(self, settings: Any) -> Any:
        """Return settings as plain data, with each file replaced by its digest. A missing file is refused by key."""
        value = _plain(settings)
        if isinstance(value, dict):
            return {name: self.describe(item) for name, item in value.items()}
        if not isinstance(value, Path | Pattern):
            return value
        location = str(value)
        if location in self.problems:
            raise UserError(self.problems[location])
        for path in self.matches.get(location, [value]):
            note_read(FileRead(str(path)))
        return self.digests[location]
