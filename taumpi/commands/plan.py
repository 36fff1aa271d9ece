"""The products of an analysis: where each lies, which command makes it, and all that it depends on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taumpi.commands.fingerprints import Inputs, digest
from taumpi.errors import UserError
from taumpi.files.config import Config, TableSettings, Validation

STAGE_OF_METHOD = {"simlow": "simlow", "momento": "momento", "pixel": "pixel", "delfi": "train"}


@dataclass(frozen=True)
class Target:
    stage: str
    role: str  # the Plan method that made it
    key: tuple[str, ...]  # that method's arguments
    path: Path
    fingerprint: str
    parents: tuple["Target", ...] = field(compare=False, repr=False)
    light: bool = False  # it only converts users' files, so a later stage makes it unasked


@dataclass(frozen=True)
class Plan:
    config: Config
    inputs: Inputs

    @property
    def mock(self) -> bool:
        return self.config.mock or self.inputs.mock

    def _target(
        self,
        stage: str,
        role: str,
        key: tuple[str, ...],
        path: str,
        settings: dict[str, Any],
        parents: Sequence[Target] = (),
        *,
        reads: Sequence[Target] = (),
        light: bool = False,
    ) -> Target:
        """`reads` are needed as `parents` are, but only the part of them that `settings` describes matters."""
        fingerprint = digest(
            [
                role,
                self.inputs.describe(settings),
                [parent.fingerprint for parent in parents],
                self.mock and role != "theory",
            ]
        )
        return Target(stage, role, key, self.config.output / path, fingerprint, (*parents, *reads), light)

    def _sky(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self.config.sky, key) for key in keys}

    @property
    def _window(self) -> dict[str, Any]:
        return self._sky("nside", "lmax", "window", "pixel_window")

    def theory(self) -> Target:
        return self._target("theory", "theory", (), "theory.h5", dict(self.config.theory))

    def fine_theory(self) -> Target:
        """The theory on a grid that resolves any posterior. It is the theory itself unless theory.tau is coarse."""
        grid = self.config.theory.tau
        if grid.subdivisions == 1:
            return self.theory()
        return self._target(
            "theory", "theory", ("fine",), "theory-fine.h5", dict(self.config.theory) | {"tau": grid.refined}
        )

    def _treatment(self, kind: str, name: str) -> dict[str, Any]:
        source = self.config.source(kind, name)
        if source.prepared:
            return self._sky("nside", "lmax")
        return self._window | self._sky("processing_mask") | {"beam": source.beam}

    def degraded(self, kind: str, name: str) -> Target:
        """A map or template, as `kind` says, at the analysis resolution and not yet cleaned."""
        source = self.config.source(kind, name)
        settings = self._treatment(kind, name) | {"file": source.file}
        return self._target(
            "prepare", "degraded", (kind, name), f"maps/degraded/{kind}/{name}.h5", settings, light=source.prepared
        )

    def simulated(self, kind: str, name: str) -> Target | None:
        """The noise simulations of a map or template, at the analysis resolution."""
        noise = self.config.source(kind, name).noise
        if noise is None or noise.simulations is None:
            return None
        settings = self._treatment(kind, name) | {"files": noise.simulations, "sky": noise.input_sky}
        return self._target(
            "prepare",
            "simulated",
            (kind, name),
            f"maps/simulations/{kind}/{name}.h5",
            settings,
            light=self.config.source(kind, name).prepared,
        )

    def map(self, name: str) -> Target:
        settings = self.config.maps[name]
        parents = [self.degraded("maps", name), *(self.degraded("templates", t) for t in settings.clean_with)]
        cleaning = self._sky("cleaning_mask") | {"with": settings.clean_with, "fixed": settings.coefficients}
        if settings.is_weighted or settings.marginalise:
            cleaning |= self._window | {"weighted": settings.is_weighted, "marginalise": settings.marginalise}
        return self._target(
            "prepare",
            "map",
            (name,),
            f"maps/{name}.h5",
            cleaning if settings.clean_with else {},
            parents,
            light=settings.prepared and not settings.clean_with,
        )

    def noise(self, name: str) -> Target:
        settings, own = self.config.maps[name], self.simulated("maps", name)
        noise, parents = settings.noise, [own] if own else []
        assert noise is not None
        # The paper's model has no name in a fingerprint, since format 1 knew no other.
        named = noise if own and noise.model != "paper" else noise.model_copy(update={"model": None})
        described = self._window | self._sky("polarisation_mask") | {"noise": named}
        described["white"] = self.config.sky.regularisation_uk.polarisation
        if settings.clean_with and (own or noise.raw):
            parents += filter(None, [self.map(name), *(self.simulated("templates", t) for t in settings.clean_with)])
            described["templates"] = self._given_noise(settings.clean_with) or None
        for member in [name, self.config.partner(name) or name] if noise.from_maps else [name]:
            parents += [self.map(member)] * noise.from_maps
            if self.config.maps[member].marginalise:
                parents += [self.degraded("templates", t) for t in self.config.maps[member].clean_with]
        light = noise.is_given and all(parent.light for parent in parents)
        return self._target("noise", "noise", (name,), f"noise/{name}.h5", described, parents, light=light)

    def _given_noise(self, templates: Sequence[str]) -> dict[str, Any]:
        noises = {name: self.config.templates[name].noise for name in templates}
        return {name: noise for name, noise in noises.items() if noise and noise.is_given}

    def shared_templates(self, pair: str) -> list[tuple[str, str]]:
        """Return the templates, by the name that each map gives them, whose data clean both maps of a pair."""

        def identity(name: str) -> str:
            file = self.config.templates[name].file
            return digest([self.inputs.describe(file.path), file.columns])

        first, second = (self.config.maps[name].clean_with for name in self.config.pairs[pair].maps)
        return [(a, b) for a in first for b in second if identity(a) == identity(b)]

    def noises(self, pair: str) -> list[Target]:
        return [self.noise(name) for name in self.config.pairs[pair].maps if self.config.needs_polarisation]

    def maps(self, pair: str) -> list[Target]:
        return [] if self.config.pairs[pair].measured else [self.map(name) for name in self.config.pairs[pair].maps]

    def estimator(self, pair: str) -> Target:
        config = self.config
        settings = self._window | self._sky("regularisation_uk", *["temperature_mask"] * config.needs_temperature)
        settings |= {
            "fiducial": dict(config.theory) | {"tau": None},
            "estimate": config.spectra.estimate,
            "to": config.lmax,
        }
        return self._target(
            "spectra",
            "estimator",
            (pair,),
            f"pairs/{pair}/estimator.h5",
            settings,
            self.noises(pair),
            reads=[self.theory()],
        )

    def spectra(self, pair: str) -> Target:
        return self._target(
            "spectra",
            "spectra",
            (pair,),
            f"pairs/{pair}/spectra.h5",
            {"measured": self.config.pairs[pair].measured},
            [self.estimator(pair), *self.maps(pair)],
            reads=[self.theory(), *self.noises(pair)],
        )

    def checks(self, pair: str) -> Target:
        maps = [self.config.maps[name] for name in self.config.pairs[pair].maps]
        has_maps = bool(self.maps(pair)) and self.config.needs_polarisation
        shared = [name for names in self.shared_templates(pair) for name in names] if has_maps else []
        settings = {"scopes": self.config.scopes_of_checks(pair), "seed": self.config.seed}
        settings |= {"prepared": [m.prepared for m in maps], "templates": self._given_noise(shared)}
        return self._target(
            "check",
            "checks",
            (pair,),
            f"checks/{pair}.h5",
            settings,
            [self.fine_theory(), self.spectra(pair), *filter(None, (self.simulated("templates", t) for t in shared))],
            reads=[self.estimator(pair), *self.noises(pair), *with_ancestors(self.maps(pair))],
        )

    def simulations(self, pair: str) -> Target:
        settings = dict(self.config.simulations) | {"seed": self.config.seed, "pair": pair}
        return self._target(
            "simulate",
            "simulations",
            (pair,),
            f"pairs/{pair}/simulations.h5",
            settings,
            [self.theory(), self.estimator(pair)],
        )

    def likelihood(self, pair: str, name: str) -> Target:
        settings = self.config.likelihoods[name]
        parents = [self.theory(), self.spectra(pair)]
        parents.append(self.simulations(pair) if settings.method in ("simlow", "delfi") else self.estimator(pair))
        described = dict(settings) | {"pairs": None, "lmax": self.config.multipoles(settings)[-1]}
        if settings.method == "pixel":
            parents.append(self.fine_theory())
        return self._target(
            STAGE_OF_METHOD[settings.method],
            "likelihood",
            (pair, name),
            f"pairs/{pair}/{name}.h5",
            described,
            parents,
            reads=self.noises(pair) if settings.method == "pixel" else [self.estimator(pair)],
        )

    def validation(self, pair: str, name: str) -> Target:
        settings = {"validation": self.config.validation or Validation(), "seed": self.config.seed}
        return self._target(
            "validate",
            "validation",
            (pair, name),
            f"pairs/{pair}/validation/{name}.h5",
            settings,
            [self.likelihood(pair, name), *[self.fine_theory()] * (self.config.theory.tau.subdivisions > 1)],
            reads=[self.theory(), self.estimator(pair), *self.noises(pair)],
        )

    def chain_likelihood(self) -> Target | Path | None:
        """The low-ℓ likelihood that [mcmc] names: a product, or a published table."""
        mcmc = self.config.mcmc
        if mcmc is None or mcmc.likelihood is None:
            return None
        settings = self.config.likelihoods[mcmc.likelihood]
        if isinstance(settings, TableSettings):
            return settings.file
        pairs = [
            p for p in self.config.pairs if mcmc.pair in (None, p) and mcmc.likelihood in self.config.likelihoods_of(p)
        ]
        if len(pairs) != 1:
            raise UserError(f"mcmc.pair must name one of the pairs that have the likelihood {mcmc.likelihood}.")
        return self.likelihood(pairs[0], mcmc.likelihood)

    def chain(self) -> Target:
        """max_steps is left out of the fingerprint, so that raising it continues the chain."""
        if self.config.mcmc is None:
            raise UserError("the config has no [mcmc] table. docs/cosmology.md shows one.")
        ours = self.chain_likelihood()
        settings = dict(self.config.mcmc) | {"packages_path": None, "max_steps": None}
        settings |= {"seed": self.config.seed, "theory.camb": self.config.theory.camb}
        if isinstance(ours, Path):
            settings["table"] = self.config.likelihoods[self.config.mcmc.likelihood or ""]
        return self._target("mcmc", "chain", (), "mcmc/chain.h5", settings, [ours] if isinstance(ours, Target) else [])


def with_ancestors(targets: Sequence[Target], *, same_stage: bool = False) -> list[Target]:
    """Return the targets and all that they depend on, each once, parents first."""
    found: dict[Target, None] = {}
    for target in targets:
        parents = [parent for parent in target.parents if not same_stage or parent.stage == target.stage]
        found |= dict.fromkeys([*with_ancestors([p for p in parents if p not in found], same_stage=same_stage), target])
    return list(found)
