"""A Planck-like mock data set: its files, the config that analyses them, and the truth."""

import json
from collections.abc import Callable
from functools import lru_cache, partial
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from taumpi.engine.ranks import World
from taumpi.errors import UserError, error_prefix
from taumpi.mock.files import COEFFICIENTS, K_NOISE, Mock
from taumpi.products.writing import write_whole
from taumpi.spectra.theory import AMPLITUDE, Cosmology

# Each map of the config: its files, and the half mission of its templates. The maps of a pair never share one.
MAPS = {
    "100": ("100", 1),
    "143": ("143", 2),
    "100ds1": ("100ds1", 1),
    "100ds2": ("100ds2", 1),
    "143ds1": ("143ds1", 2),
    "143ds2": ("143ds2", 2),
    "100ds2_hm2": ("100ds2", 2),
    "143ds1_hm1": ("143ds1", 1),
}
# What fills the templates of the configs.
FULL: dict[str, Any] = {"nside": 16, "lmax": 31, "step": 0.001, "realisations": 10000, "delfi": ""}
QUICK: dict[str, Any] = {"nside": 8, "lmax": 15, "step": 0.005, "realisations": 1000}
QUICK["delfi"] = "samples = 20000\nnetworks = [{ mades = 2, units = 30 }]\n"
# The costs of the tasks, in those of one simulation.
MAPS_COST = 40
BASE_COST = 60


def _configs(*, quick: bool, tau: float, seed: int, simulations: int) -> dict[str, str]:
    """Return the text of each config by its file's name. They share their products."""

    def template(name: str) -> Template:
        return Template(resources.files(__name__).joinpath(name).read_text(encoding="utf-8"))

    maps = ""
    for name, (file, half) in MAPS.items():
        band = file[:3]
        maps += template("mock_map.toml").substitute(
            name=name,
            file=file,
            band=band,
            half=half,
            dust=COEFFICIENTS[band][0],
            hold_out=simulations // 5,
            part_of=f'part_of = "{band}"\n' if "ds" in file else "",
        )
    common = template("mock.toml").substitute(QUICK if quick else FULL, tau=tau, seed=seed, maps=maps.rstrip())
    endings = {"lcdm.toml": "mock_lcdm.toml", "taumpi.toml": "mock_variants.toml"}
    return {name: f"{common.rstrip()}\n\n{template(end).substitute(k_noise=K_NOISE)}" for name, end in endings.items()}


def _refuse_bad_request(folder: Path, configs: dict[str, str], tau: float) -> None:
    for name, config in reversed(configs.items()):
        path = folder / name
        if path.exists() and path.read_bytes() != config.encode():
            raise UserError(f"{path} exists, and is not this mock's config. Choose another folder, or remove it.")
    with error_prefix("--tau"):
        Cosmology(AMPLITUDE, {}).z_re(tau)


def write_mock(world: World, folder: Path, quick: bool, tau: float, seed: int, simulations: int | None) -> None:
    """Write the mock's files, its configs and its truth.json into a folder. Collective."""
    count = simulations or (200 if quick else 500)
    nside = (QUICK if quick else FULL)["nside"]
    configs = _configs(quick=quick, tau=tau, seed=seed, simulations=count)
    world.on_root(lambda: _refuse_bad_request(folder, configs, tau))

    mock = lru_cache(1)(lambda: Mock(folder, nside, seed))  # a rank without tasks does not build it
    tasks: list[tuple[float, Callable[[Mock], None]]] = [(MAPS_COST, partial(Mock.write_maps, tau=tau))]
    tasks.append((1, Mock.write_masks))
    tasks += [(BASE_COST, partial(Mock.write_base, band=band)) for band in COEFFICIENTS]
    tasks += [(1, partial(Mock.write_simulation, number=number)) for number in range(count)]
    for _, write in world.share(tasks, "mock", costs=[cost for cost, _ in tasks]):
        write(mock())
    if world.is_root:
        names = ("dust_temperature", "dust_polarisation", "synchrotron_polarisation")
        coefficients = {band: dict(zip(names, values, strict=True)) for band, values in COEFFICIENTS.items()}
        truth = {"mock": True, "tau": tau, "coefficients": coefficients}
        write_whole(folder / "truth.json", json.dumps(truth, indent=1) + "\n")
        for name, config in configs.items():
            write_whole(folder / name, config)
        world.console.tell(f"Wrote MOCK data with τ = {tau:g} to {folder}.")
        world.console.log(f"Analyse it with: tau-run {folder / 'taumpi.toml'} --pair 100x143")
