"""The data of Cobaya's likelihoods: where they lie, and whether they have changed."""

import inspect
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from taumpi.config.mcmc import Mcmc
from taumpi.engine.fingerprints import digest, metadata

CACHES = ("*.pyc", "*_covinv_*.npy")  # a run of Cobaya writes these beside the code and the data


@contextmanager
def cobaya_quietened() -> Iterator[None]:
    """Switch Python's logging off, and afterwards put it back as it was, since Cobaya takes it over."""
    disabled = logging.root.manager.disable
    handlers = list(logging.root.handlers)
    level = logging.root.level
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(disabled)
        logging.root.handlers[:] = handlers
        logging.root.setLevel(level)


def packages_path(settings: Mcmc) -> str | None:
    """Return the folder of Cobaya's data: the config's, or that of Cobaya's environment variable or config file."""
    if settings.packages_path:
        return str(settings.packages_path)
    from cobaya.tools import resolve_packages_path

    return resolve_packages_path()


def _places(name: str, options: dict[str, Any], settings: Mcmc) -> Iterator[Path]:
    """Yield the files and folders that a likelihood reads: those that its options name, and its installed data."""
    for key, value in options.items():
        if key != "python_path" and isinstance(value, str) and os.path.exists(value):
            yield Path(value)
    if "external" not in options:
        with cobaya_quietened(), suppress(Exception):  # what cannot be loaded is reported when the chain is set up
            from cobaya.component import get_component_class

            component = get_component_class(name, "likelihood", options.get("python_path"), options.get("class"))
            if options.get("python_path"):
                yield Path(inspect.getfile(component))
            yield Path(component.get_path(packages_path(settings)))


def _is_data(path: Path) -> bool:
    return path.is_file() and not any(path.match(pattern) for pattern in CACHES)


def data_digest(settings: Mcmc) -> str | None:
    """Return a fingerprint of the data of mcmc.cobaya, by their places, sizes and times. None if it has none."""
    files_by_place = {}
    for name, options in settings.cobaya.items():
        for place in _places(name, options, settings):
            paths = [place, *sorted(place.rglob("*"))]
            files_by_place[str(place.resolve())] = [metadata(path) for path in paths if _is_data(path)]
    return digest(files_by_place) if files_by_place else None
