"""The ΛCDM posterior as Cobaya models: one with CAMB, and one in which any function stands in for it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.component import ComponentNotFoundError, ComponentNotInstalledError
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory

from taumpi.arrays import Matrix, Vector, dl_factor
from taumpi.errors import UserError
from taumpi.inference.surrogate import Prediction
from taumpi.likelihoods.base import Likelihood
from taumpi.spectra.theory import COSMOLOGY, LENSED_LMAX

OURS = "taumpi.TauLikelihood"
DERIVED = ("H0", "sigma8", "zrei")
# The flat prior, then where to start and a first guess at the width. Neither of those affects the result.
PARAMETERS = {
    "tau": (0.01, 0.4, 0.06, 0.008),
    "logA": (1.61, 3.91, 3.05, 0.015),
    "ombh2": (0.005, 0.1, 0.0222, 0.0002),
    "omch2": (0.001, 0.99, 0.12, 0.002),
    "theta_MC_100": (0.5, 10.0, 1.041, 0.0004),
    "ns": (0.8, 1.2, 0.96, 0.005),
}
HIGH_ELL = 200


class StandIn(Theory):
    """Gives Cobaya the spectra and derived parameters that `predict` returns."""

    predict: Callable[[Vector], Prediction]

    def get_allow_agnostic(self) -> bool:
        return True

    def get_can_provide_params(self) -> list[str]:
        return list(DERIVED)

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> None:
        prediction = self.predict(np.array([params[name] for name in PARAMETERS if name in params]))
        state["Cl"] = {name: values for name, values in prediction.items() if name not in DERIVED}
        state["derived"] = {name: prediction[name][0] for name in DERIVED}

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Prediction:
        spectra = self.current_state["Cl"]
        ell = np.arange(len(spectra["tt"]))
        factor = np.maximum(dl_factor(ell), 1e-30)
        scale = {"1": 2.7255e6**-2, "K2": 1e-12, "FIRASK2": 1e-12}.get(str(units), 1)
        converted = {name: values * scale / (1 if ell_factor else factor) for name, values in spectra.items()}
        if "pp" in spectra:
            converted["pp"] = spectra["pp"] / (1 if ell_factor else 2 * np.pi * factor**2)
        return converted | {"ell": ell}


@dataclass(frozen=True)
class Problem:
    """What to sample. With an `amplitude_prior` (mean, width) on 10⁹ A_s e^(−2τ), only τ and A_s vary."""

    likelihoods: Mapping[str, Mapping[str, Any]]
    packages_path: str | None
    camb: Mapping[str, Any]
    amplitude_prior: tuple[float, float] | None = None

    @property
    def cosmological(self) -> list[str]:
        return list(PARAMETERS)[: 2 if self.amplitude_prior else 6]

    def _model(self, theory: Mapping[str, Any], extra: Mapping[str, Any]) -> Any:
        params: dict[str, Any] = {}
        for name in self.cosmological:
            low, high, start, width = PARAMETERS[name]
            params[name] = {
                "prior": {"min": low, "max": high},
                "ref": {"dist": "norm", "loc": start, "scale": width},
                "drop": "camb" in theory and name in ("logA", "theta_MC_100"),
            }
        params |= dict.fromkeys(DERIVED) | {"As": {"derived": lambda logA: 1e-10 * np.exp(logA)}} | dict(extra)
        params["clamp"] = {"derived": lambda logA, tau: _amplitude(logA, tau)}
        info = {"params": params, "likelihood": dict(self.likelihoods), "theory": dict(theory), "stop_at_error": False}
        if prior := self.amplitude_prior:
            info["prior"] = {"amplitude": lambda logA, tau: -(((_amplitude(logA, tau) - prior[0]) / prior[1]) ** 2) / 2}
        mpi.set_mpi_disabled()  # each rank has a model of its own
        logging.disable(logging.CRITICAL)  # Cobaya logs to stdout; its errors reach the user below
        try:
            return get_model(info, packages_path=self.packages_path)
        except (ComponentNotInstalledError, OSError) as error:
            raise self._missing_data(error) from None
        except (LoggedError, ComponentNotFoundError, ValueError) as error:
            raise UserError(f"mcmc.cobaya: Cobaya cannot set this up. {error}") from None

    def _missing_data(self, error: Exception) -> UserError:
        names = " ".join(name for name in self.likelihoods if name != OURS)
        return UserError(
            f"mcmc.cobaya: Cobaya's data are missing from {self.packages_path}. {error}\n"
            f"Point COBAYA_PACKAGES_PATH or mcmc.packages_path at them, or run: cobaya-install {names} -p DIR"
        )

    @cached_property
    def direct(self) -> Any:
        """The model with CAMB."""
        fixed = {**COSMOLOGY, "lens_potential_accuracy": 1, "lmax": LENSED_LMAX, **self.camb}
        extra: dict[str, Any] = {"As": {"value": lambda logA: 1e-10 * np.exp(logA)}}
        if not self.amplitude_prior:
            fixed = {
                key: value
                for key, value in fixed.items()
                if key not in (*PARAMETERS, "H0", "cosmomc_theta", "thetastar")
            }
            extra["cosmomc_theta"] = {"value": lambda theta_MC_100: theta_MC_100 / 100, "derived": False}
        elif {"cosmomc_theta", "thetastar"} & set(fixed):
            del fixed["H0"]
        else:
            extra["H0"] = {"value": fixed.pop("H0"), "derived": True}
        model = self._model({"camb": {"path": "global", "extra_args": fixed}}, extra)
        model.add_requirements({"Cl": dict.fromkeys(("tt", "te", "ee"), 30)})
        return model

    def needs(self, name: str) -> dict[str, Any]:
        return dict(self.direct.likelihood[name].get_requirements() or {})

    @property
    def spectra(self) -> dict[str, int]:
        """The spectra that the likelihoods ask for, each with its highest ℓ."""
        return dict(self.direct.theory["camb"].requested()["Cl"])

    @property
    def sampled(self) -> list[str]:
        """The cosmological parameters, then the likelihoods' own."""
        return self.cosmological + [
            name for name in self.direct.parameterization.sampled_params() if name not in PARAMETERS
        ]

    def stand_in(self, predict: Callable[[Vector], Prediction]) -> Any:
        """Return the model with `predict` in place of CAMB."""
        model = self._model({"stand_in": {"external": StandIn}}, {})
        model.theory["stand_in"].predict = predict
        return model

    def beyond_spectra(self) -> list[str]:
        """Name the likelihoods that need more of the theory than a stand-in gives."""
        known = {"Cl", *DERIVED, *self.direct.parameterization.input_params()}
        return [name for name in self.likelihoods if not set(self.needs(name)) <= known]

    def starting_points(self, count: int, rng: np.random.Generator) -> Matrix:
        order = list(self.direct.parameterization.sampled_params())
        points = np.array([self.direct.prior.reference(random_state=rng, warn_if_no_ref=False) for _ in range(count)])
        return points[:, [order.index(name) for name in self.sampled]]

    def evaluate(self, model: Any, point: Vector) -> Vector:
        """Return ln posterior, then DERIVED, As and clamp."""
        found = model.logposterior(dict(zip(self.sampled, point, strict=True)), cached=False)
        derived = dict(zip(model.parameterization.derived_params(), found.derived, strict=False))
        return np.array([found.logpost, *(derived.get(name, np.nan) for name in (*DERIVED, "As", "clamp"))])

    def call_camb(self, point: Vector) -> Prediction:
        """Return the theory at a point, whatever the likelihoods think of it."""
        values = dict(zip(self.sampled, point, strict=True))
        _, found = self.direct.loglikes(values, as_dict=True, cached=False)
        try:
            spectra, size = self.direct.provider.get_Cl(ell_factor=True), max(self.spectra.values()) + 1
        except LoggedError:
            raise UserError(
                f"CAMB failed at {', '.join(f'{name} = {value:.5g}' for name, value in values.items())}."
            ) from None
        derived = {name: np.array([found[name]], float) for name in DERIVED}
        return {name: spectra[name][:size] for name in self.spectra} | derived

    def double_counted(self, ours: Likelihood, prediction: Prediction, point: Vector) -> list[str]:
        """Describe each likelihood that responds to the spectra and multipoles that ours measures."""
        found = []
        for name in set(self.likelihoods) - {OURS, *self.beyond_spectra()}:
            model = replace(self, likelihoods={name: self.likelihoods[name]}).stand_in(lambda _: prediction)
            values = {
                key: value
                for key, value in zip(self.sampled, point, strict=True)
                if key in model.parameterization.sampled_params()
            }
            before = model.loglike(values, return_derived=False, cached=False)
            for spectrum in ours.spectra:
                changed = prediction | {spectrum.lower(): prediction[spectrum.lower()].copy()}
                changed[spectrum.lower()][ours.ell] *= 1.5
                model.theory["stand_in"].predict = lambda _, changed=changed: changed
                if not abs(model.loglike(values, return_derived=False, cached=False) - before) < 0.01:
                    found.append(f"{name} also uses {spectrum} within ℓ = {ours.lmin}–{ours.lmax}")
        return sorted(found)


def _amplitude(log_a: float, tau: float) -> float:
    return np.exp(log_a - 2 * tau) / 10
