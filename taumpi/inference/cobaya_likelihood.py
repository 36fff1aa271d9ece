"""A released path of taumpi.TauLikelihood, which reads products and so lives above the numerical packages."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "TauLikelihood":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("taumpi").TauLikelihood
