"""A kind of product, such as a map's noise or a pair's spectra."""

from dataclasses import dataclass

from taumpi.products.stamps import FIRST_REVISION


@dataclass(frozen=True)
class Product:
    """A kind of product. It is all that one stage knows of another."""

    name: str  # enters the fingerprint
    path: str  # in the output folder, with {} for each part of the key
    of_data: bool = True  # it is made from the data, and so is mock if they are
    revision: int = FIRST_REVISION  # raised by one when a release corrects this kind's result
