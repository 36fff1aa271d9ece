"""tau-prepare."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.commands.context import Run
from taumpi.commands.estimates import SIMULATION_BLOCK
from taumpi.commands.plan import Target
from taumpi.commands.sources import MOSTLY, Treatment, refuse_bad_pixels
from taumpi.errors import UserError, blame
from taumpi.files.blocks import BlockFile
from taumpi.files.config import Noise
from taumpi.files.maps import read_map
from taumpi.files.products import Tree
from taumpi.noise.weighted_cleaning import fit_weighted
from taumpi.report.tables import Table
from taumpi.sky.cleaning import clean, fit_coefficients
from taumpi.sky.harmonics import mode_count

FIELDS = {"T": "temperature", "P": "polarisation"}


def targets(run: Run) -> list[Target]:
    found: list[Target | None] = []
    for name in run.map_names:
        settings = run.config.maps[name]
        found += [run.plan.map(name)] if settings.file else []
        if run.plan.simulated("maps", name) and run.config.needs_polarisation:
            check_simulation_counts(run, name)
        if settings.noise and run.config.needs_polarisation and (settings.file or settings.noise.simulations):
            found += run.plan.noise(name).parents
    for pair in run.pairs if run.config.needs_polarisation else ():
        shared = run.plan.shared_templates(pair) if run.plan.maps(pair) else []
        found += [run.plan.simulated("templates", name) for names in shared for name in names]
    return [target for target in found if target]


def simulation_files(run: Run, kind: str, name: str) -> list[Path]:
    noise = run.config.source(kind, name).noise
    return run.plan.inputs.matches[noise.simulations.path] if noise and noise.simulations else []


def check_simulation_counts(run: Run, name: str) -> None:
    noise, count = run.config.maps[name].noise, len(simulation_files(run, "maps", name))
    assert isinstance(noise, Noise) and noise.simulations
    if count - noise.hold_out <= (modes := 2 * mode_count(noise.lmax)):
        raise UserError(
            f"maps.{name}.noise.simulations: too few simulations. {noise.simulations.path} matches {count}, "
            f"hold_out takes {noise.hold_out}, and the fit needs more than its {modes} large-scale modes.\n"
            "Give more simulations, or lower hold_out or noise.lmax."
        )
    for template in run.config.maps[name].clean_with:
        if (
            run.plan.simulated("templates", template)
            and len(files := simulation_files(run, "templates", template)) < count
        ):
            raise UserError(
                f"templates.{template}.noise.simulations: too few simulations. {len(files)} files such as "
                f"{files[0]} cannot be paired with the {count} of maps.{name}."
            )


def _degrade(run: Run, target: Target) -> None:
    treatment = Treatment(run, *target.key)
    spec = treatment.source.file
    assert spec is not None
    with blame(f"{treatment.key}.file"):
        sky_map, tree = read_map(spec.path, spec), Tree()
        for field in sky_map.fields:
            maps, share, count = treatment(spec.path, sky_map, field, spec)
            tree[field] = {"maps": maps, "unset_share": share, "unset_count": count}
            if target.key[0] == "maps":
                refuse_bad_pixels(run, spec.path, field, share)
    run.write(target, tree)


def _gain_warnings(name: str, used: Vector, fitted: Vector, errors: Vector) -> list[str]:
    """Marginalising removes a template with the CMB that it holds, so an error in Σα stays as one in the gain."""
    if abs(change := used.sum() - fitted.sum()) < max(0.01, 3 * np.linalg.norm(errors)):
        return []
    return [
        f"the coefficients of {name} sum to {used.sum():.3f}, and the weighted fit gives {fitted.sum():.3f}. If the "
        f"templates hold the CMB, the marginalised map's gain is off by {change / (1 + fitted.sum()):+.1%}. Leave the "
        'coefficients free, with cleaning = "weighted".'
    ]


def _clean(run: Run, target: Target) -> None:
    (name,), tree = target.key, Tree()
    settings = run.config.maps[name]
    own, *templates = (run.read(parent) for parent in target.parents)
    for field in (field for field in FIELDS if field in own):
        stated = getattr(settings.coefficients, FIELDS[field])
        fixed = np.array([stated.get(t, np.nan) for t in settings.clean_with])
        maps, share = own[field]["maps"], own[field]["unset_share"]
        for place, template in enumerate(templates):
            if field not in template and np.nan_to_num(fixed[place]):
                raise UserError(
                    f"maps.{name}.coefficients: templates.{settings.clean_with[place]} has no {FIELDS[field]}."
                )
            fixed[place] = fixed[place] if field in template else 0
            share = np.maximum(share, template[field]["unset_share"]) if fixed[place] != 0 else share
        stack = np.array([t[field]["maps"] if field in t else 0 * maps for t in templates]).reshape(-1, *maps.shape)
        with blame(f"maps.{name}.clean_with"):
            refuse_bad_pixels(run, "a template", field, share if templates else 0 * share)
            mask = (share <= MOSTLY) & (run.mask("cleaning_mask") if templates else True)
            if field == "P" and settings.is_weighted:
                coefficients, errors = fit_weighted(maps, stack, mask, fixed, run.window[1])
            else:
                coefficients, errors = fit_coefficients(maps, stack, mask, fixed)
            if field == "P" and settings.marginalise and not (settings.is_weighted and errors.all()):
                free = np.where(stack.any(axis=(1, 2)), np.nan, 0)
                tree["warnings"] = _gain_warnings(
                    name, coefficients, *fit_weighted(maps, stack, mask, free, run.window[1])
                )
        tree |= dict(zip("T" if field == "T" else "QU", clean(maps, stack, coefficients), strict=True))
        tree[FIELDS[field]] = own[field] | {"unset_share": share, "coefficients": coefficients, "errors": errors}
        tree[FIELDS[field]]["uncleaned"] = tree[FIELDS[field]].pop("maps")
    run.write(target, tree | {"templates": list(settings.clean_with)})


class _Simulations:
    """The noise simulations of one map or template."""

    def __init__(self, run: Run, target: Target) -> None:
        self.run, self.treatment, self.files = run, Treatment(run, *target.key), simulation_files(run, *target.key)
        noise = self.treatment.source.noise
        assert noise and noise.simulations
        self.spec, self.sky_spec, self.key = noise.simulations, noise.input_sky, f"{self.treatment.key}.noise"
        self.skies = run.plan.inputs.matches[noise.input_sky.path] if noise.input_sky else []
        if len(self.skies) not in (0, 1, len(self.files)):
            raise UserError(
                f"{self.key}.input_sky matches {len(self.skies)} files. Give one, or one for each of the "
                f"{len(self.files)} simulations."
            )
        self.read_sky = lru_cache(1)(lambda path: read_map(path, self.sky_spec or self.spec, temperature=False))

    def degraded(self, index: int) -> tuple[Array, int]:
        """Return Q, U of one simulation, and the Nside of its file."""
        path = self.files[index]
        with blame(f"{self.key}.simulations"):
            simulation = read_map(path, self.spec, temperature=False)
        if self.skies:
            with blame(f"{self.key}.input_sky"):
                sky = self.read_sky(self.skies[index % len(self.skies)])
                if (sky.nside, sky.coordinates) != (simulation.nside, simulation.coordinates):
                    raise UserError(
                        f"{self.skies[index % len(self.skies)]} has Nside {sky.nside}, {sky.coordinates}, and does "
                        f"not match {path}: Nside {simulation.nside}, {simulation.coordinates}."
                    )
            simulation.fields["P"] -= sky.fields["P"]
        with blame(f"{self.key}.simulations"):
            maps, share, _ = self.treatment(path, simulation, "P", self.spec)
            refuse_bad_pixels(self.run, path, "P", share)
        maps[:, share > MOSTLY] = np.nan  # a later, wider mask must not take them for data
        return maps, simulation.nside

    def start(self, target: Target) -> tuple[BlockFile, int]:
        count, nside = len(self.files), self.degraded(0)[1]
        shape = count, 2, 12 * self.run.config.sky.nside**2
        edges = [*range(0, count, SIMULATION_BLOCK), count]
        return BlockFile.start(target.path, self.run.stamp(target), {"QU": shape}, edges), nside

    def fill(self, file: BlockFile, block: int, nside: int) -> None:
        maps = []
        for index in range(*file.edges[block : block + 2]):
            qu, found = self.degraded(index)
            if found != nside:
                raise UserError(
                    f"{self.key}.simulations: {self.files[index]} has Nside {found}, which does not match "
                    f"the Nside {nside} of {self.files[0]}. Narrow the glob."
                )
            maps.append(qu)
        file.write(block, {"QU": np.array(maps)})


def build(run: Run, stale: Sequence[Target]) -> None:
    degraded, maps, simulated = ([t for t in stale if t.role == role] for role in ("degraded", "map", "simulated"))
    for target in run.world.share(degraded, "maps"):
        _degrade(run, target)
    for target in run.world.share(maps, "cleaning"):
        _clean(run, target)
    simulations = lru_cache(1)(lambda target: _Simulations(run, target))
    files = run.world.map(lambda target: simulations(target).start(target), simulated, "laying out")
    tasks = [
        (t, file, block, nside) for t, (file, nside) in zip(simulated, files, strict=True) for block in file.pending
    ]
    for target, *task in run.world.share(tasks, "simulations"):
        simulations(target).fill(*task)  # type: ignore[arg-type]
    run.world.map(lambda started: started[0].finish(), files, "finishing")


def cleaning_table(trees: dict[str, Tree]) -> Table:
    rows = [
        [name, field, template, coefficient, error or "fixed"]
        for name, tree in trees.items()
        for field in FIELDS.values()
        if field in tree
        for template, coefficient, error in zip(
            tree["templates"], tree[field]["coefficients"], tree[field]["errors"], strict=True
        )
        if coefficient or error
    ]
    return Table({"map": "", "field": "", "template": "", "coefficient": ".5f", "error": ".5f"}, rows)


def shared_template_warnings(run: Run) -> None:
    for pair in run.pairs:
        if run.config.needs_polarisation and (shared := [name for name, _ in run.plan.shared_templates(pair)]):
            run.warn(
                f"both maps of {pair} are cleaned with {', '.join(shared)}. Sharing a template correlates their "
                "noise unless it has none: use different half missions. tau-check says whether it matters."
            )


def report(run: Run, targets: Sequence[Target]) -> None:
    shared_template_warnings(run)
    for target in targets:
        if target.role == "degraded" and not target.light:
            tree = run.read(target)
            if count := max(tree[field]["unset_count"] for field in FIELDS if field in tree):
                run.log(f"{'.'.join(target.key)}: filled {count} unset pixels")
    table = cleaning_table({target.key[0]: run.read(target) for target in targets if target.role == "map"})
    if table.rows:
        run.show("Cleaning coefficients", table.text())
