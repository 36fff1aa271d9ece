"""The optical depth to reionization from large-scale CMB polarisation.

The names in `__all__` are the public Python interface. Each is imported when it is first used, so that a command's
--help is immediate and Cobaya is optional.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from taumpi.errors import TrustWarning, UserError
from taumpi.version import __version__

if TYPE_CHECKING:
    from taumpi.analysis import Analysis
    from taumpi.cobaya_likelihood import TauLikelihood
    from taumpi.likelihood_files import load_likelihood
    from taumpi.theory import theory_spectra

__all__ = ["Analysis", "TauLikelihood", "TrustWarning", "UserError", "__version__", "load_likelihood", "theory_spectra"]
_HOMES = {
    "Analysis": "analysis",
    "TauLikelihood": "cobaya_likelihood",
    "load_likelihood": "likelihood_files",
    "theory_spectra": "theory",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'taumpi' has no attribute {name!r}")
    return getattr(import_module(f"taumpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__} - {"TauLikelihood"})  # listing that would make tools import Cobaya
