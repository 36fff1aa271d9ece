"""What each stage will cost, from the sizes of its matrices, and the refusal of one that cannot fit in memory."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.errors import UserError
from taumpi.files.config import DelfiSettings, Validation
from taumpi.files.fits_maps import open_map_table
from taumpi.files.text import file_kind
from taumpi.sky.harmonics import mode_count
from taumpi.spectra.estimator import slots_of
from taumpi.spectra.theory import plan_calls

FLOPS = 5e10  # one core in float64; twice this in float32
INTERPRETER = 8e7  # bytes that a rank does not share, with the libraries loaded
SIMULATION_BLOCK, SKY_BLOCK, DELFI_SAMPLES = 20, 500, 200_000


@dataclass(frozen=True)
class Cost:
    tasks: int
    seconds: float
    memory: float  # bytes that each working rank holds
    shared: float  # bytes of mapped products, held once on a node
    disk: float


def _input_pixels(path: Path) -> int:
    try:
        if file_kind(path) == "fits":
            table = open_map_table(path)
            return 12 * int(table.header.get("NSIDE", 0)) ** 2 or path.stat().st_size // 12
    except UserError:  # the stage itself will say so, with the key
        pass
    return path.stat().st_size // 12


def _cost_of_preparing(run: Run, target: Target) -> Cost:
    npix = 12 * run.config.sky.nside**2
    if target.role == "map":
        return Cost(1, 0.05, 0, 0, 64 * npix)
    source = run.config.source(*target.key)
    if target.role == "degraded":
        files = [source.file.path] if source.file else []
    else:
        files = (
            run.plan.inputs.matches[source.noise.simulations.path] if source.noise and source.noise.simulations else []
        )
    pixels = _input_pixels(files[0])
    return Cost(
        -(-len(files) // SIMULATION_BLOCK), len(files) * (0.01 + 1e-7 * pixels), 40 * pixels, 0, 16 * npix * len(files)
    )


def _cost_of(run: Run, target: Target) -> Cost:
    config = run.config
    taus = len(config.theory.tau.values)
    if target.stage == "prepare":
        return _cost_of_preparing(run, target)
    if target.stage == "theory":
        calls = len(plan_calls(config.theory.tau.values))
        return Cost(calls + 1, 0.5 * calls + 10, 3e8, 0, 4200 * taus)
    if target.stage == "mcmc":
        return Cost(32, 700, 6e8, 0, 5e7)
    pixels = (
        max(2 * run.geometry.polarisation_mask.sum() * config.needs_polarisation, run.geometry.temperature_mask.sum())
        * 1.0
    )
    sky, modes = 2.0 * mode_count(config.sky.lmax), float(mode_count(config.lmax))
    stacked = modes * len(slots_of(config.spectra.estimate))
    operators = 8 * stacked * (pixels + 1.5 * sky + 1.5 * modes + stacked / 2)
    count = len(config.spectra.estimate) * (config.lmax - 1)
    simulations = 4.0 * taus * config.simulations.realisations * count
    if target.stage == "noise":
        work = (2 if target.light else 40) * pixels**3 / FLOPS
        return Cost(1, work, 8 * pixels * (4 * pixels + sky if target.light else 11 * pixels), 0, 8 * pixels**2)
    if target.role == "estimator":
        work = (pixels**2 * (sky + 4 * stacked) + 2 * stacked * sky * (pixels + stacked / 2)) / FLOPS
        return Cost(1, work, operators + 8 * (pixels * (4 * pixels + 1.5 * sky) + stacked**2), 0, operators)
    if target.role == "spectra":
        return Cost(0, 0.5, 0, 0, 8 * count**2)
    if target.stage == "check":
        modes *= 4 if config.needs_polarisation else 1
        work = (3 * pixels**2 * modes + 4 * max(stacked, modes) ** 2 * sky) / FLOPS + 3
        return Cost(1, work, operators + 8 * (3 * pixels**2 + 2 * max(stacked, modes) ** 2), operators, 1e5)
    if target.stage == "simulate":
        work = taus * stacked**2 * (config.simulations.realisations + sky + stacked / 3) / (1.6 * FLOPS)
        blocks = taus * -(-config.simulations.realisations // config.simulations.block)
        private = (
            4 * stacked * (2 * stacked + sky / 2 + 2 * min(config.simulations.block, config.simulations.realisations))
        )
        return Cost(blocks, work, private, 4 * stacked * (sky + stacked), simulations)
    settings = config.likelihoods[target.key[1]]
    ell = config.multipoles(settings)
    if target.stage == "validate":
        validation = config.validation or Validation()
        blocks = (len(validation.tau) + 1) * -(-validation.skies // SKY_BLOCK)
        return Cost(
            blocks,
            blocks * (5 if settings.method in ("pixel", "delfi") else 1),
            8 * pixels * (5 * pixels + 4000),
            operators,
            1e5,
        )
    if target.stage == "simlow":
        return Cost(len(ell), len(ell) * (0.4 + simulations / count * 5e-8), 14 * simulations / count, simulations, 1e6)
    if target.stage == "pixel":
        work = (16 * pixels**3 + 40 * (sky / 2) ** 3) / FLOPS + 5
        return Cost(1, work, 8 * pixels * (7 * pixels + 2.5 * sky), 0, 8 * sky * (pixels + sky / 2))
    if isinstance(settings, DelfiSettings):
        samples = min(settings.samples or DELFI_SAMPLES, taus * config.simulations.realisations)
        size = sum(
            network.mades * network.units * (network.units * network.layers + 3 * len(ell))
            for network in settings.networks
        )
        return Cost(
            len(settings.networks),
            size * (2e-9 * samples + 1e-4),
            9e8 + 50 * samples * len(ell) * len(settings.spectra),
            0,
            4 * size,
        )
    if getattr(settings, "mode", "") == "quadratic":
        rows, statistics = (
            mode_count(ell[-1]) * (7.0 if len(settings.spectra) > 1 else 2.0),
            len(ell) * len(settings.spectra),
        )
        return Cost(
            1,
            560 * 4 * rows**2 * (rows + statistics**2) / FLOPS,
            8 * (statistics * rows**2 + 5 * statistics**4),
            0,
            2e7,
        )
    tensor = 8.0 * len(ell) ** 4 * (7 if len(settings.spectra) > 1 else 1)
    layers = 8 * (stacked / modes) ** 2 * len(ell) * modes * (2 * config.lmax + 1)
    return Cost(
        1, 4 * stacked**2 * (sky + len(ell) ** 2) / FLOPS, layers + 8 * stacked**2 + 6 * tensor, operators, tensor
    )


def estimate(run: Run, stage: str, targets: Sequence[Target]) -> Cost:
    costs = [_cost_of(run, target) for target in targets] or [Cost(0, 0, 0, 0, 0)]
    by_pair = {target.key[:1]: cost.tasks for target, cost in zip(targets, costs, strict=False)}
    return Cost(
        tasks=max(1, sum(by_pair.values() if stage == "validate" else (cost.tasks for cost in costs))),
        seconds=sum(cost.seconds for cost in costs),
        memory=INTERPRETER + max(cost.memory for cost in costs),
        shared=max(cost.shared for cost in costs),
        disk=sum(cost.disk for cost in costs),
    )


def node_memory() -> float:
    """Return the bytes that this node's ranks may use. TAUMPI_MEMORY_GB overrides what the system says."""
    if stated := os.environ.get("TAUMPI_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise UserError(f"TAUMPI_MEMORY_GB is {stated!r}, and should be a number.") from None
    limits = [psutil.virtual_memory().total, int(os.environ.get("SLURM_MEM_PER_NODE") or 0) << 20]
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit)


def check_memory(run: Run, stage: str, targets: Sequence[Target]) -> None:
    """Collective."""

    def check() -> None:
        cost = estimate(run, stage, targets)
        ranks = min(run.world.node_size, cost.tasks)
        # Mapped products are left out: the system can drop them and read them again.
        if targets and ranks * cost.memory > (available := node_memory()):
            remedy = "Use fewer ranks on a node" if cost.memory < available else "Lower sky.nside or spectra.lmax"
            raise UserError(
                f"tau-{stage} needs about {ranks * cost.memory / 1e9:.1f} GB of memory "
                f"({cost.memory / 1e9:.1f} GB for each of "
                f"{ranks} ranks), and this node has {available / 1e9:.1f} GB.\n{remedy}, or set "
                "TAUMPI_MEMORY_GB to try anyway."
            )

    run.world.once(check)
