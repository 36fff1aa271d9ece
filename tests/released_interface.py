"""The record of the numerical packages' released names, and the script that adds a release to it.

    PYTHONPATH=CHECKOUT python -P tests/released_interface.py

The record has one line a name: a function, class or method with its arguments, or else a bare attribute.
"""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

RECORD = Path(__file__).with_name("released_interface.txt")
PACKAGES = ("sky", "noise", "spectra", "likelihoods", "inference")
PLAIN_DEFAULTS = (bool, int, float, str, tuple, type(None))


def arguments_of(function):
    """Return a signature with no annotations, in which a default that is no literal is an ellipsis."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, PLAIN_DEFAULTS):
            default = ...
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return inspect.Signature(parameters)


def _lines_of_class(path, cls):
    yield path if issubclass(cls, Exception) else f"{path}{arguments_of(cls)}"
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in vars(cls):
        if name in fields or (name.startswith("_") and name != "__call__"):
            continue
        member = getattr(cls, name)
        yield f"{path}.{name}{arguments_of(member) if inspect.isroutine(member) and callable(member) else ''}"


def _lines_of_module(module):
    source = inspect.getsource(module)
    for name, member in vars(module).items():
        path = f"{module.__name__}:{name}"
        is_defined_here = getattr(member, "__module__", None) == module.__name__
        if name.startswith("_"):
            continue
        if is_defined_here and inspect.isclass(member):
            yield from _lines_of_class(path, member)
        elif is_defined_here and callable(member):
            yield f"{path}{arguments_of(member)}"
        elif name.isupper() and re.search(rf"^([A-Z_, ]+, )?{name}\b[^=\n]* = ", source, re.MULTILINE):
            yield path


def lines_of_installed_release():
    for package_name in PACKAGES:
        package = importlib.import_module(f"taumpi.{package_name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            yield from _lines_of_module(importlib.import_module(module.name))


if __name__ == "__main__":
    recorded = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *lines_of_installed_release()})) + "\n")
