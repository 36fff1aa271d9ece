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
from cobaya.model import as_requirement_list, get_model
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
TENSORS = ("r", "At")  # Cobaya turns tensors on only if one of these is a parameter, and not for an argument of CAMB


class CambFailure(UserError):
    """CAMB gives no spectra at a point."""


class StandIn(Theory):
    """Gives Cobaya the spectra and derived parameters that `predict` returns."""

    predict: Callable[[Vector], Prediction]

    def get_allow_agnostic(self) -> bool:
        return True

    def get_can_support_params(self) -> list[str]:
        """Cobaya would otherwise keep from it each parameter that a likelihood takes."""
        return list(PARAMETERS)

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
        """The cosmological parameters that are sampled."""
        return ["tau", "logA"] if self.amplitude_prior else list(PARAMETERS)

    def _model(self, theory: Mapping[str, Any], extra: Mapping[str, Any], *, stop_at_error: bool = False) -> Any:
        """Return Cobaya's model with this `theory` block, and the `extra` parameters."""
        params: dict[str, Any] = {}
        for name in self.cosmological:
            low, high, start, width = PARAMETERS[name]
            params[name] = {
                "prior": {"min": low, "max": high},
                "ref": {"dist": "norm", "loc": start, "scale": width},
            }
        params |= dict.fromkeys(DERIVED)
        params["As"] = {"value": lambda logA: 1e-10 * np.exp(logA)}
        params |= extra
        if not self.amplitude_prior:
            params["cosmomc_theta"] = {"value": lambda theta_MC_100: theta_MC_100 / 100, "derived": False}
        params["clamp"] = {"derived": lambda logA, tau: _amplitude(logA, tau)}
        # CAMB's range is set here, so ours asks only for its own multipoles and does not pass for high-ℓ data.
        likelihoods = dict(self.likelihoods)
        if OURS in likelihoods:
            likelihoods[OURS] = {"theory_lmax": 0, **likelihoods[OURS]}
        info = {"params": params, "likelihood": likelihoods, "theory": dict(theory), "stop_at_error": stop_at_error}
        if self.amplitude_prior:
            mean, width = self.amplitude_prior
            info["prior"] = {"amplitude": lambda logA, tau: -(((_amplitude(logA, tau) - mean) / width) ** 2) / 2}
        mpi.set_mpi_disabled()  # each rank has a model of its own
        logging.disable(logging.CRITICAL)  # Cobaya logs to stdout; its errors reach the user below
        try:
            return get_model(info, packages_path=self.packages_path)
        except (ComponentNotInstalledError, OSError) as error:
            raise self._missing_data(error) from None
        except (LoggedError, ComponentNotFoundError, ValueError) as error:
            raise UserError(f"mcmc.cobaya: Cobaya cannot set this up. {error}") from None

    def _missing_data(self, error: Exception) -> UserError:
        installed = [name for name, options in self.likelihoods.items() if "external" not in options]
        names = " ".join(name for name in installed if name != OURS)
        where = f"from {self.packages_path}" if self.packages_path else "and no folder is named"
        return UserError(
            f"mcmc.cobaya: Cobaya's data are missing {where}. {error}\n"
            f"Point COBAYA_PACKAGES_PATH or mcmc.packages_path at them, or run: cobaya-install {names} -p DIR"
        )

    @property
    def _tensors(self) -> dict[str, Any]:
        return {name: self.camb[name] for name in TENSORS if self.camb.get(name)}

    def _with_camb(self, *, stop_at_error: bool = False) -> Any:
        fixed = {**COSMOLOGY, "lens_potential_accuracy": 1, "lmax": LENSED_LMAX, **self.camb}
        fixed = {key: value for key, value in fixed.items() if key not in (*TENSORS, "WantTensors")}
        extra = self._tensors
        if not self.amplitude_prior:
            for key in (*PARAMETERS, "H0", "cosmomc_theta", "thetastar"):
                fixed.pop(key, None)
        elif {"cosmomc_theta", "thetastar"} & set(fixed):
            del fixed["H0"]
        else:
            extra["H0"] = {"value": fixed.pop("H0"), "derived": True}
        model = self._model({"camb": {"path": "global", "extra_args": fixed}}, extra, stop_at_error=stop_at_error)
        model.add_requirements({"Cl": dict.fromkeys(("tt", "te", "ee"), 30)})
        return model

    @cached_property
    def direct(self) -> Any:
        """The model with CAMB. Its posterior is zero wherever CAMB or a likelihood fails."""
        return self._with_camb()

    @cached_property
    def _camb_alone(self) -> Any:
        """A model that raises where CAMB fails. `direct` would keep the last good point's spectra."""
        model = replace(self, likelihoods={"one": {}})._with_camb(stop_at_error=True)
        model.add_requirements({"Cl": self.spectra})
        return model

    def needs(self, name: str) -> dict[str, Any]:
        """Return a likelihood's requirements, however it lists them, with the parameters that it takes."""
        likelihood = self.direct.likelihood[name]
        taken = set(getattr(likelihood, "params", None) or ()) - set(likelihood.output_params)
        return dict.fromkeys(taken) | dict(as_requirement_list(likelihood.get_requirements() or {}))

    @property
    def spectra(self) -> dict[str, int]:
        """The spectra that the likelihoods ask for, each with its highest ℓ."""
        return dict(self.direct.theory["camb"].requested()["Cl"])

    @property
    def sampled(self) -> list[str]:
        """The cosmological parameters, then the likelihoods' own."""
        sampled = self.direct.parameterization.sampled_params()
        return self.cosmological + [name for name in sampled if name not in PARAMETERS]

    def stand_in(self, predict: Callable[[Vector], Prediction]) -> Any:
        """Return the model with `predict` in place of CAMB."""
        model = self._model({"stand_in": {"external": StandIn}}, self._tensors)
        model.theory["stand_in"].predict = predict
        return model

    def beyond_spectra(self) -> list[str]:
        """Name the likelihoods that need more of the theory than a stand-in gives."""
        known = {"Cl", *DERIVED, *self.direct.parameterization.input_params()}
        return [name for name in self.likelihoods if not set(self.needs(name)) <= known]

    def starting_points(self, count: int, rng: np.random.Generator) -> Matrix:
        """Return points (point, sampled parameter) from Cobaya's reference distribution."""
        order = list(self.direct.parameterization.sampled_params())
        points = np.array([self.direct.prior.reference(random_state=rng, warn_if_no_ref=False) for _ in range(count)])
        return points[:, [order.index(name) for name in self.sampled]]

    def evaluate(self, model: Any, point: Vector) -> Vector:
        """Return ln posterior, then DERIVED, As and clamp."""
        try:
            result = model.logposterior(dict(zip(self.sampled, point, strict=True)), cached=False)
        except LoggedError as error:  # a mistake in the set-up that shows only now
            raise UserError(
                f"Cobaya cannot evaluate the posterior. {error}\nCheck theory.camb and mcmc.cobaya."
            ) from None
        derived = dict(zip(model.parameterization.derived_params(), result.derived, strict=False))
        return np.array([result.logpost, *(derived.get(name, np.nan) for name in (*DERIVED, "As", "clamp"))])

    def call_camb(self, point: Vector) -> Prediction:
        """Return the theory at a point, whatever the likelihoods think of it."""
        model = self._camb_alone
        values = dict(zip(self.cosmological, point, strict=False))
        try:
            _, derived = model.loglikes(values, as_dict=True, cached=False)
        except Exception as error:  # CAMB and Cobaya raise many kinds
            raise CambFailure(f"CAMB failed at {_named(values)}: {_cause(error)}\nCheck theory.camb.") from None
        spectra = model.provider.get_Cl(ell_factor=True)
        lmax = max(self.spectra.values())
        prediction = {name: spectra[name][: lmax + 1] for name in self.spectra}
        prediction |= {name: np.array([derived[name]], float) for name in DERIVED}
        faulty = [name for name, output in prediction.items() if not np.isfinite(output).all()]
        if faulty:
            raise CambFailure(f"CAMB failed at {_named(values)}: its {faulty[0]} is not finite.\nCheck theory.camb.")
        return prediction

    def why_impossible(self, point: Vector) -> str:
        """Say why the posterior is zero at a point."""
        values = dict(zip(self.sampled, point, strict=True))
        try:
            self.call_camb(point)
            by_likelihood = self._with_camb(stop_at_error=True).loglikes(values, as_dict=True, return_derived=False)
        except CambFailure as error:
            return str(error)
        except Exception as error:  # a user's likelihood may raise anything
            return f"A likelihood fails at {_named(values)}: {_cause(error)}"
        names = [name for name, value in by_likelihood.items() if not np.isfinite(value)]
        return f"{', '.join(names) or 'The prior'} gives no finite value at {_named(values)}."

    def double_counted(self, ours: Likelihood, prediction: Prediction, point: Vector) -> list[str]:
        """Describe each likelihood that responds to the spectra and multipoles that ours measures."""
        clashes = []
        for name in set(self.likelihoods) - {OURS, *self.beyond_spectra()}:
            model = replace(self, likelihoods={name: self.likelihoods[name]}).stand_in(lambda _: prediction)
            taken = model.parameterization.sampled_params()
            values = {key: value for key, value in zip(self.sampled, point, strict=True) if key in taken}
            before = model.loglike(values, return_derived=False, cached=False)
            for spectrum in ours.spectra:
                raised = prediction[spectrum.lower()].copy()
                raised[ours.ell] *= 1.5
                changed = prediction | {spectrum.lower(): raised}
                model.theory["stand_in"].predict = lambda _, changed=changed: changed
                after = model.loglike(values, return_derived=False, cached=False)
                if not abs(after - before) < 0.01:  # NaN counts as a response
                    clashes.append(f"{name} also uses {spectrum} within ℓ = {ours.lmin}–{ours.lmax}")
        return sorted(clashes)


def _named(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _amplitude(log_a: float, tau: float) -> float:
    """Return 10⁹ A_s e^(−2τ), given ln(10¹⁰ A_s)."""
    return np.exp(log_a - 2 * tau) / 10
