"""What an Analysis returns. Each result prints as a table, in a terminal or a notebook, and most can plot themselves.

`plot` draws on `ax`, or else on pyplot's current axes, and returns them. Its other keywords go to Matplotlib.
"""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector, dl_factor
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.inference.histories import Histories
from taumpi.inference.many_skies import OnManySkies
from taumpi.inference.scan import Curve, Shift
from taumpi.report import calibration, contours, forecasts, histories, many_skies, summaries, variants
from taumpi.report.checks import check_table
from taumpi.report.tables import Table
from taumpi.report.tau_tables import posterior_table


class _Shown:
    """A result that prints as a title and a table."""

    mock: bool

    def _content(self) -> tuple[str, Table]:
        """Return the title and the table."""
        raise NotImplementedError

    @property
    def _mock_mark(self) -> str:
        return "[MOCK data] " if self.mock else ""

    def __repr__(self) -> str:
        title, table = self._content()
        return f"{self._mock_mark}{title}\n{table.text()}"

    def _repr_html_(self) -> str:
        title, table = self._content()
        return f"<p><b>{self._mock_mark}{html.escape(title)}</b></p>{table.html()}"

    def _label(self, text: str) -> str:
        """Return a legend's label. Matplotlib would read $ as mathematics, and drop a label that starts with _."""
        return (" MOCK " if self.mock else " ") + text.replace("$", r"\$")


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(_Shown):
    """The posterior of τ under a flat prior over the grid. `density` integrates to 1 over `tau`."""

    pair: str
    likelihood: str
    method: str
    spectra: list[str]
    mean: float
    std: float
    ml: float
    lower: float  # with `upper`, it bounds the central 68%
    upper: float
    trust: str  # "passed", "failed" or "unchecked"
    failed_checks: list[str]
    mock: bool
    tau: Vector
    density: Vector
    _curve: Curve
    variant: str | None = None
    r_mean: float | None = None  # these three, if the config has theory.r and the likelihood takes spectra
    r_std: float | None = None
    r_upper_95: float | None = None
    limit: str | None = None  # what is shown in place of mean ± std, if the posterior lies against an end of the grid

    @classmethod
    def of(cls, curve: Curve, mock: bool, variant: str | None = None) -> "Posterior":
        """Return the posterior of a likelihood's curve."""
        arrays = {
            "tau": curve.posterior.tau,
            "density": curve.posterior.density[0],
            "_curve": curve,
            "limit": curve.limit,
        }
        fields: dict[str, Any] = curve.summary | curve.r_summary | curve.trust.fields | arrays
        return cls(curve.pair, curve.likelihood, curve.method, curve.spectra, mock=mock, variant=variant, **fields)

    def _content(self) -> tuple[str, Table]:
        return f"{self._curve.equation} ({self._curve.trust})", posterior_table([self._curve])

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the density, where it is not negligible."""
        ax = _axes(ax, "τ", "posterior density")
        shown = self.density > 1e-5 * self.density.max()
        span = slice(shown.argmax(), len(shown) - shown[::-1].argmax())
        label = self._label(f"{self.pair} {self.likelihood}: {self._content()[0]}")
        ax.plot(self.tau[span], self.density[span], **{"label": label, **style})
        ax.set_ylim(0, 1.3 * ax.dataLim.y1)
        ax.legend(loc="upper right", fontsize="small", frameon=False)
        return ax

    def plot_contours(self, ax: Any = None, **style: Any) -> Any:
        """Draw the 68% and 95% contours of τ and r."""
        if not self._curve.surface:
            raise UserError("this posterior has no r. That needs theory.r, and a likelihood that takes spectra.")
        label = self._label(f"{self.pair} {self.likelihood} ({self._curve.trust})")
        ax = _axes(ax, "τ", "r")
        contours.draw(ax, self._curve, **{"label": label, **style})
        ax.legend(loc="upper right", fontsize="small", frameon=False)
        return ax


class Posteriors(_Shown, tuple[Posterior, ...]):
    """Several posteriors, in the order of tau-scan."""

    @property
    def mock(self) -> bool:  # type: ignore[override]
        """Whether any is of mock data."""
        return any(posterior.mock for posterior in self)

    def _content(self) -> tuple[str, Table]:
        return "Posteriors of τ", posterior_table([posterior._curve for posterior in self])

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw every posterior on one pair of axes."""
        for posterior in self:
            ax = posterior.plot(ax, **style)
        return ax


class Shifts(_Shown, Sequence[dict[str, Any]]):
    """The variants' posteriors, each as the dict that tau-scan --variants --json gives."""

    def __init__(self, shifts: list[Shift], mock: bool) -> None:
        self.mock = mock
        self._shifts = shifts

    def __getitem__(self, place: Any) -> Any:
        return [shift.entry for shift in self._shifts][place]

    def __len__(self) -> int:
        return len(self._shifts)

    def _content(self) -> tuple[str, Table]:
        return variants.TITLE, variants.table(self._shifts)


class Forecasts(_Shown, tuple[dict[str, Any], ...]):
    """The forecasts, each as the dict that tau-forecast --json gives."""

    def __new__(cls, entries: Sequence[dict[str, Any]], mock: bool = False) -> "Forecasts":
        instance = super().__new__(cls, entries)
        instance.mock = mock
        return instance

    def _content(self) -> tuple[str, Table]:
        return forecasts.TITLE, forecasts.forecast_table(self)


class Spectra(_Shown, Mapping[str, Array]):
    """The datasets of spectra.h5: "ell", and C_ℓ in µK² under "EE", "EE_sigma" and so on."""

    def __init__(self, pair: str, mock: bool, tree: Mapping[str, Any]) -> None:
        self.pair = pair
        self.mock = mock
        self.ell = tree["ell"]
        self._tree = tree
        self._arrays = {name: value for name, value in tree.items() if isinstance(value, np.ndarray)}

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def _content(self) -> tuple[str, Table]:
        return summaries.spectra_title(self.pair), summaries.spectra_table(self._tree)

    def plot(self, ax: Any = None, *, spectrum: str | None = None, **style: Any) -> Any:
        """Draw one spectrum, by default EE, over the fiducial."""
        name = spectrum or ("EE" if "EE" in self else self._tree["spectra"][0])
        to_dl = dl_factor(self.ell)
        ax = _axes(ax, "ℓ", "ℓ(ℓ+1)Cℓ/2π (µK²)")
        ax.plot(self.ell, to_dl * self._tree["fiducial"][name], color="0.6", lw=1, label="fiducial")
        style = {"fmt": "o", "ms": 3, "label": self._label(f"{self.pair} {name}"), **style}
        ax.errorbar(self.ell, to_dl * self[name], to_dl * self[f"{name}_sigma"], **style)
        ax.legend(fontsize="small", frameon=False)
        return ax


class Checks(_Shown, Sequence[Check]):
    """A pair's checks, each with a `name`, a `verdict`, a `pte` and a `message`."""

    def __init__(self, pair: str, mock: bool, checks: list[Check]) -> None:
        self.pair = pair
        self.mock = mock
        self._checks = checks
        self.failed = [check.name for check in checks if check.failed]

    def __getitem__(self, place: Any) -> Any:
        return self._checks[place]

    def __len__(self) -> int:
        return len(self._checks)

    def _content(self) -> tuple[str, Table]:
        table = check_table([(self.pair, check) for check in self])
        return f"Checks of {self.pair}: {len(self.failed) or 'none'} failed", table


class Validation(_Shown):
    """A likelihood on simulated skies. `peak`, `width` and `rank` are (τ, sky), for each τ of `tau_in`.

    With theory.r, `r_in` goes with `tau_in`, and `r` holds the same of r, by name.
    """

    def __init__(self, pair: str, likelihood: str, mock: bool, tree: Mapping[str, Any]) -> None:
        self.pair = pair
        self.likelihood = likelihood
        self.mock = mock
        self._tree = tree
        self.tau_in = tree["tau_in"]
        self.peak = tree["peak"]
        self.width = tree["width"]
        self.rank = tree["rank"]
        self.r_in = tree.get("r_in")
        self.r = tree.get("r")
        self.verdict = calibration.verdict(tree).word

    def _content(self) -> tuple[str, Table]:
        _, table = calibration.tables({(self.pair, self.likelihood): self._tree})["validation"]
        return f"On simulated skies it is {calibration.verdict(self._tree)}", table

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw a histogram of the peaks for each input τ."""
        ax = _axes(ax, "peak τ; inputs dotted", "simulated skies")
        for place, (tau, peaks) in enumerate(zip(self.tau_in, self.peak, strict=True)):
            r = "" if self.r_in is None else f", r = {self.r_in[place]:g}"
            label = self._label(f"{self.pair} {self.likelihood}, τ = {tau:g}{r}")
            ax.hist(peaks, **{"bins": "auto", "histtype": "step", "label": label, **style})
            ax.axvline(tau, color="0.4", lw=0.6, ls=":")
        ax.legend(fontsize="small", frameon=False)
        return ax


class Skies(_Shown):
    """A likelihood's results on many skies. Each of `mean`, `std`, `peak`, `lower` and `upper` is τ's, in each sky.

    `r_mean`, `r_std` and `r_upper_95` are the same of r, or None. `trust` and `failed_checks` are lists over the skies.
    `recovery` and `r_recovery` have the `bias`, `coverage_68` and `coverage_95`, each with its `_error`, or are None.
    """

    def __init__(self, result: OnManySkies, mock: bool) -> None:
        self.pair = result.pair
        self.likelihood = result.likelihood
        self.mock = mock
        self._result = result

        self.mean = result.values("mean")
        self.std = result.values("std")
        self.peak = result.values("ml")
        self.lower = result.values("lower")
        self.upper = result.values("upper")
        self.r_mean = result.values("r_mean")
        self.r_std = result.values("r_std")
        self.r_upper_95 = result.values("r_upper_95")
        self.trust = [sky.trust.word for sky in result.skies]
        self.failed_checks = [list(sky.trust.failures) for sky in result.skies]
        self.recovery = result.recovery("τ")
        self.r_recovery = result.recovery("r")

    def __len__(self) -> int:
        return len(self.trust)

    def _content(self) -> tuple[str, Table]:
        return "Over the skies", many_skies.summary_table([self._result])

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw a histogram of the skies' mean τ."""
        ax = _axes(ax, "mean τ", "skies")
        label = self._label(f"{self.pair} {self.likelihood}")
        ax.hist(self.mean, **{"bins": "auto", "histtype": "step", "label": label, **style})
        ax.legend(fontsize="small", frameon=False)
        return ax


class Parameters(_Shown):
    """A chain without its burn-in. `samples`, `mean`, `std`, `lower_95` and `upper_95` are dicts by parameter.

    `limits` has the parameters whose posteriors meet an end of their prior, as "upper", "lower" or "unconstrained".
    """

    def __init__(self, mock: bool, chain: Chain, trust: Trust) -> None:
        self.mock = mock
        self.trust = trust.word
        self.failed_checks = list(trust.failures)
        self.samples = dict(zip(chain.names, chain.samples().T, strict=True))
        summary = chain.summary()
        self.mean = {name: row["mean"] for name, row in summary.items()}
        self.std = {name: row["std"] for name, row in summary.items()}
        self.lower_95 = {name: row["lower_95"] for name, row in summary.items()}
        self.upper_95 = {name: row["upper_95"] for name, row in summary.items()}
        self.limits = chain.limits()
        self._stated_limits = summaries.stated_limits(chain)
        self._table = summaries.parameter_table(chain, trust)

    def _content(self) -> tuple[str, Table]:
        return "Parameters", self._table

    def plot(self, ax: Any = None, *, parameter: str = "tau", **style: Any) -> Any:
        """Draw a histogram of one parameter's samples."""
        result = self._stated_limits.get(parameter, f"= {self.mean[parameter]:.4g} ± {self.std[parameter]:.2g}")
        label = self._label(f"{parameter} {result} ({self.trust})")
        ax = _axes(ax, parameter, "posterior density")
        options = {"bins": "auto", "histtype": "step", "density": True}
        ax.hist(self.samples[parameter], **{**options, "label": label, **style})
        ax.legend(fontsize="small", frameon=False)
        return ax


class History(Parameters):
    """A chain of "tau", "tau_15_30" and x_e at the knots. `band` is x_e's 2.5, 16, 50, 84 and 97.5% points at `z`."""

    def __init__(self, mock: bool, result: Histories, trust: Trust) -> None:
        super().__init__(mock, result.chain, trust)
        self.z = result.z
        self.band = result.band
        self._result = result
        self._table = histories.table(result, trust)

    def _content(self) -> tuple[str, Table]:
        return histories.title(self._result), self._table

    def plot(self, ax: Any = None, *, parameter: str | None = None, **style: Any) -> Any:
        """Draw the band of x_e(z), or one parameter's posterior."""
        if parameter:
            return super().plot(ax, parameter=parameter, **style)
        label = self._label(f"median, 68% and 95% ({self.trust})")
        ax = _axes(ax, "z", "x_e")
        histories.draw_band(ax, self._result, **{"label": label, **style})
        ax.legend(fontsize="small", frameon=False)
        return ax
