"""CAMB's results, kept for the user from one analysis to the next.

Each is one small file, named for its settings and for CAMB's build. It is written under a name of its own and then
renamed, and starts with a digest of its name and contents. So runs need no lock, and any fault only costs a call.
"""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.spectra.camb_settings import files_named_in
from taumpi.spectra.theory import LMAX, Cosmology

REVISION = 1  # raise it if Cosmology comes to return something else for the same settings
CODE_SUFFIXES = (".py", ".so", ".dll", ".dylib", ".dat")
DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Return TAUMPI_CACHE, or else taumpi's folder among the user's caches."""
    stated = os.environ.get("TAUMPI_CACHE")
    if stated:
        return Path(stated).expanduser()
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "taumpi"


def _contents(path: str | Path) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@cache
def camb_build() -> list[str]:
    """Name CAMB without importing it. A CAMB with altered physics keeps its version, so its files count too."""
    spec: Any = find_spec("camb")
    files = sorted(path for path in Path(spec.origin).parent.iterdir() if path.suffix in CODE_SUFFIXES)
    return [metadata.version("camb"), *map(_contents, files)]


def _entry(what: str, settings: Sequence[dict[str, Any]]) -> Path | None:
    """Return the file of one result, or None for settings that text cannot describe, such as a class of the user's."""
    with suppress(TypeError, ValueError, OSError, RuntimeError, ImportError, AttributeError):
        named = [_contents(path) for path in files_named_in(settings[0]).values()]
        key = json.dumps([REVISION, LMAX, camb_build(), what, settings, named], sort_keys=True)
        return cache_folder() / "camb" / hashlib.sha256(key.encode()).hexdigest()
    return None


def _signed(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest() + payload


def _store(path: Path, array: Array) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    payload = io.BytesIO()
    np.save(payload, array)
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_signed(path, payload.getvalue()))
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def _find(path: Path | None) -> Array | None:
    with suppress(OSError):
        if path and path.is_file():
            stored = path.read_bytes()
            payload = stored[DIGEST_BYTES:]
            if stored == _signed(path, payload):
                return np.load(io.BytesIO(payload))
    return None


def _kept(path: Path | None, compute: Callable[[], Array]) -> Array:
    array = _find(path)
    if array is None:
        array = compute()
        if path:
            _store(path, array)
    return array


class CachedCosmology(Cosmology):
    """A cosmology that takes CAMB's results from the cache where it can."""

    def _spectra_entry(self, tau: float, lensed: bool) -> Path | None:
        return _entry(f"spectra {lensed}", [self.settings(tau, lensed=lensed)])

    def _tensors_entry(self, tau: float) -> Path | None:
        return _entry("tensors", [self.with_r(1).settings(tau, lensed=False)])

    def holds(self, tau: float, *, lensed: bool, tensors: bool = False) -> bool:
        """Say whether the cache has these spectra."""
        return _find(self._tensors_entry(tau) if tensors else self._spectra_entry(tau, lensed)) is not None

    def spectra(self, tau: float, *, lensed: bool) -> Array:
        return _kept(self._spectra_entry(tau, lensed), partial(super().spectra, tau, lensed=lensed))

    def tensors(self, tau: float) -> Array:
        return _kept(self._tensors_entry(tau), partial(super().tensors, tau))

    def redshifts(self, taus: Sequence[float]) -> Vector:
        entry = _entry("z_re", [self.settings(tau, lensed=False) for tau in taus])
        return _kept(entry, partial(super().redshifts, taus))
