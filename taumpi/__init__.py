"""The optical depth to reionization from large-scale CMB polarisation.

The names in `__all__` are the public Python interface. Everything in the subpackages may change.
"""

import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

from taumpi.errors import TrustWarning, UserError

if TYPE_CHECKING:
    from taumpi.inference.cobaya_likelihood import TauLikelihood
    from taumpi.likelihoods.base import Likelihood

__version__ = "0.1.0"
__all__ = ["TauLikelihood", "TrustWarning", "UserError", "__version__", "load_likelihood"]


def load_likelihood(path: str | PathLike[str]) -> "Likelihood":
    """Open a likelihood product, or a text table in the form of Cobaya's low-ℓ EE.

    A product that has failed a check gives a TrustWarning.
    """
    from taumpi.files.likelihoods import distrust_of, read_likelihood

    likelihood = read_likelihood(path)
    if message := distrust_of(path):
        warnings.warn(message, TrustWarning, stacklevel=2)
    return likelihood


def __getattr__(name: str) -> Any:
    # Cobaya is optional and slow to import.
    if name == "TauLikelihood":
        from taumpi.inference.cobaya_likelihood import TauLikelihood

        return TauLikelihood
    raise AttributeError(f"module 'taumpi' has no attribute {name!r}")
