"""taumpi.TauLikelihood: any of taumpi's likelihoods inside Cobaya."""

from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from scipy.interpolate import CubicSpline

from taumpi.errors import UserError
from taumpi.likelihood_files import is_product, read_likelihood, trust_warning
from taumpi.products.hdf5 import read_product
from taumpi.spectra.theory import LENSED_LMAX


class TauLikelihood(Likelihood):
    """A low-ℓ likelihood from taumpi.

    `file` is a likelihood product, or a table in the form of Cobaya's low-ℓ EE. If `calibration_param` names a
    parameter, such as A_planck, the theory spectra are divided by its square. A DELFI product takes `tau`
    itself, and ignores the spectra and the calibration.

    The theory is asked for spectra to `theory_lmax`, far above the likelihood's own multipoles, because it lenses
    with no smaller scales than it is asked for. Set it to 0 if you choose the theory's range yourself.
    """

    type = "CMB"
    speed = 2000
    file: str = ""
    calibration_param: str | None = None
    theory_lmax: int = LENSED_LMAX

    def initialize(self) -> None:
        """Read the file, and log any reason to distrust it."""
        if not self.file:
            raise LoggedError(self.log, "Give `file`, the path of a likelihood that taumpi made.")
        path = Path(self.file)
        try:
            self.product = read_likelihood(path)
            stored = read_product(path, ["tau", "log_likelihood"]) if is_product(path) else {}
        except UserError as error:
            raise LoggedError(self.log, "%s", error) from None
        if stored.get("mock"):
            self.log.warning("%s comes from MOCK data.", self.file)
        message = trust_warning(path)
        if message:
            self.log.warning("%s", message)
        self._curve = None  # ln L over ln τ, for a likelihood that takes no spectra
        if not self.product.requirements:
            self._curve = CubicSpline(np.log(stored["tau"]), stored["log_likelihood"], extrapolate=False)

    def get_requirements(self) -> dict[str, Any]:
        """Return what Cobaya's theory must provide."""
        if not self.product.requirements:
            return {"tau": None}
        spectra = {name: max(lmax, self.theory_lmax) for name, lmax in self.product.requirements.items()}
        return {"Cl": spectra} | ({self.calibration_param: None} if self.calibration_param else {})

    def logp(self, **params: float) -> float:
        """Return ln L at the theory's present spectra, or at its τ."""
        if self._curve is not None:
            value = float(self._curve(np.log(max(self.provider.get_param("tau"), 1e-30))))
            return -np.inf if np.isnan(value) else value
        cls = self.provider.get_Cl(ell_factor=False, units="muK2")
        calibration = self.provider.get_param(self.calibration_param) if self.calibration_param else 1
        return self.product.log_likelihood(
            {name: cls[name][: lmax + 1] / calibration**2 for name, lmax in self.product.requirements.items()}
        )
