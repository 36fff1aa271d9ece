"""tau-validate."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cache, lru_cache, partial
from itertools import combinations

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.commands.context import Run
from taumpi.commands.estimates import SKY_BLOCK
from taumpi.commands.plan import Target
from taumpi.commands.spectra import read_estimator
from taumpi.errors import UserError
from taumpi.files.config import Validation
from taumpi.files.likelihoods import likelihood_from
from taumpi.files.products import Tree
from taumpi.inference import criteria, validation
from taumpi.likelihoods.base import Likelihood
from taumpi.noise.models import square_root
from taumpi.report.tables import Table


def _settings(run: Run) -> Validation:
    return run.config.validation or Validation()


def targets(run: Run) -> list[Target]:
    grid = run.config.theory.tau
    if outside := [tau for tau in _settings(run).tau if not grid.min <= tau <= grid.max]:
        raise UserError(f"validation.tau = {outside[0]} is outside theory.tau.")
    return [run.plan.validation(*target.key) for target in run.likelihood_targets()]


def _held_out(run: Run, pair: str) -> list[Matrix]:
    """Return each map's held-out noise simulations, which are empty if its noise is to be drawn."""
    names = ["held_out"] if _settings(run).held_out else []
    return [run.read(target, names).get("held_out", np.empty(0)) for target in run.plan.noises(pair)]


class _Skies:
    """New CMB skies with a pair's noise, as maps, through the estimator that the data went through."""

    def __init__(self, run: Run, pair: str) -> None:
        self.run, self.pair, self.estimator = run, pair, read_estimator(run, pair)
        self.held_out = _held_out(run, pair)
        self.roots = [
            None if len(held_out) else square_root(run.read(target, ["covariance"])["covariance"])
            for held_out, target in zip(self.held_out, run.plan.noises(pair), strict=True)
        ]

    def _noise(self, which: int, numbers: Vector, rng: np.random.Generator) -> Matrix:
        held_out, root, scale = self.held_out[which], self.roots[which], _settings(self.run).noise_scale
        if root is None:
            return scale * held_out[numbers % len(held_out)]
        return scale * rng.standard_normal((len(numbers), root.shape[1])) @ root.T

    def draw(self, tau_in: float | None, start: int) -> tuple[Vector, dict[str, Array]]:
        """Return the true τ of a block of skies and their measurements. With no `tau_in`, τ comes from the prior."""
        theory, numbers = self.run.fine_theory, np.arange(start, min(start + SKY_BLOCK, _settings(self.run).skies))
        rng = generator(self.run.config.seed, "validate", self.pair, tau_in, start)
        truth = (
            rng.uniform(theory.tau[0], theory.tau[-1], len(numbers))
            if tau_in is None
            else np.full(len(numbers), tau_in)
        )
        temperature, polarisation = validation.draw_maps(theory.interpolate(truth), self.estimator.geometry, rng)
        maps = [polarisation + self._noise(which, numbers, rng) for which in range(len(self.held_out))] or [
            polarisation
        ] * 2
        modes = (self.estimator.weigh(which, temperature, pixels) for which, pixels in zip("AB", maps, strict=True))
        return truth, self.estimator.unmixing.estimate(*modes) | {"pixels": np.hstack(maps)}


def build(run: Run, stale: Sequence[Target]) -> None:
    settings = _settings(run)
    blocks = [(tau_in, start) for tau_in in [*settings.tau, None] for start in range(0, settings.skies, SKY_BLOCK)]
    skies_of = lru_cache(1)(partial(_Skies, run))
    drawn = lru_cache(1)(lambda pair, block: skies_of(pair).draw(*blocks[block]))

    @cache
    def on_grid(target: Target) -> tuple[Likelihood, Vector]:
        """A coarse grid is refined, as it is for the data."""
        likelihood = likelihood_from(run.read(target.parents[0]))
        if run.config.theory.tau.subdivisions == 1 or not likelihood.requirements:
            return likelihood, run.theory.tau
        return likelihood.over(run.fine_theory), run.fine_theory.tau

    def judge(target: Target, block: int) -> Tree:
        (truth, skies), (likelihood, tau) = drawn(target.key[0], block), on_grid(target)
        return {"summary": validation.summarise(tau, likelihood.scan(skies), truth)}

    pairs = list(dict.fromkeys(target.key[0] for target in stale))
    for pair, block in run.world.share([(pair, block) for pair in pairs for block in range(len(blocks))], "validate"):
        for target in (target for target in stale if target.key[0] == pair):
            run.checkpointed(target, block, partial(judge, target, block))
    for target in run.world.share(stale, "joining"):
        joined = np.hstack([part["summary"] for part in run.parts(target, range(len(blocks)))])
        peak, width, rank = joined.reshape(3, len(settings.tau) + 1, settings.skies)
        held_out = min(filter(None, map(len, _held_out(run, target.key[0]))), default=0)
        run.write(
            target,
            {
                "tau_in": np.array(settings.tau),
                "peak": peak[:-1],
                "width": width[:-1],
                "rank": rank[:-1],
                "prior_rank": rank[-1],
                "held_out": held_out,
            },
        )


@dataclass(frozen=True)
class Results:
    """The validation products of a run, by (pair, likelihood)."""

    trees: dict[tuple[str, ...], Tree]

    def calibrations(self, key: tuple[str, ...]) -> list[validation.Calibration]:
        tree = self.trees[key]
        return [
            validation.calibrate(float(tau), *rest)
            for tau, *rest in zip(tree["tau_in"], tree["peak"], tree["width"], tree["rank"], strict=True)
        ]

    def verdict(self, key: tuple[str, ...]) -> criteria.Verdict:
        tree = self.trees[key]
        return criteria.judge(tree["tau_in"], tree["rank"], tree["prior_rank"], tree["held_out"])

    def entries(self) -> list[Tree]:
        verdicts = {key: self.verdict(key) for key in self.trees}
        return [
            {"pair": key[0], "likelihood": key[1], **asdict(row), "verdict": verdict.word}
            | {name: getattr(verdict, name) for name in ("effective_skies", "more_skies", "more_noise_simulations")}
            for key, verdict in verdicts.items()
            for row in self.calibrations(key)
        ]

    def tables(self) -> dict[str, Table]:
        calibration = Table(
            {
                "pair": "",
                "likelihood": "",
                "τ in": "g",
                "mean peak": ".4f",
                "mean width": ".4f",
                "scatter": ".4f",
                "68% covers": ".1%",
                "95% covers": ".1%",
                "skies": "",
            },
            [[*key, *asdict(row).values()] for key in self.trees for row in self.calibrations(key)],
        )
        between = Table(
            {
                "pair": "",
                "likelihood": "",
                "against": "",
                "mean difference": "+.4f",
                "scatter": ".4f",
                "in widths": ".2f",
            },
            [
                [
                    *a,
                    b[1],
                    np.mean(x["peak"] - y["peak"]),
                    np.std(x["peak"] - y["peak"]),
                    np.std(x["peak"] - y["peak"]) / x["width"].mean(),
                ]
                for (a, x), (b, y) in combinations(self.trees.items(), 2)
                if a[0] == b[0]
            ],
        )
        verdicts = Table(
            {
                "pair": "",
                "likelihood": "",
                "noise": "",
                "effective skies": "",
                "mean rank": ".3f",
                "rank KS distance": ".3f",
                "verdict": "",
            },
            [
                [
                    *key,
                    f"{tree['held_out']} held out" if tree["held_out"] else "drawn",
                    self.verdict(key).effective_skies,
                    tree["prior_rank"].mean(),
                    validation.rank_test(tree["prior_rank"])[0],
                    str(self.verdict(key)),
                ]
                for key, tree in self.trees.items()
            ],
        )
        tables = {
            "Validation on simulated skies": calibration,
            "Peaks of one method against another": between,
            "Ranks with τ from the prior, and verdicts": verdicts,
        }
        return {title: table for title, table in tables.items() if table.rows}


def report(run: Run, targets: Sequence[Target]) -> None:
    results = Results({target.key: run.read(target) for target in targets})
    if run.json:
        label = {"mock": True} if run.plan.mock else {}
        print(json.dumps([entry | label for entry in results.entries()], indent=1))
    for title, table in results.tables().items():
        run.show(title, table.text())
    if run.json:
        run.log(table.text())
