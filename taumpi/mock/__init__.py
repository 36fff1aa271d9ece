"""The mock data sets, Planck-like, from the ground or in many bands: their files, their configs, and the truth."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from taumpi.arrays import generator
from taumpi.engine.ranks import World
from taumpi.errors import UserError, error_prefix
from taumpi.mock import bands, ground
from taumpi.mock.files import COEFFICIENTS, K_NOISE, SIMULATION_UNITS, Mock, write_fits
from taumpi.products.camb_cache import CachedCosmology
from taumpi.products.writing import write_whole
from taumpi.spectra.theory import AMPLITUDE, SPECTRA, Cosmology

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


def _template(name: str) -> Template:
    return Template(resources.files(__name__).joinpath(name).read_text(encoding="utf-8"))


def _configs(*, quick: bool, tau: float, seed: int, simulations: int) -> dict[str, str]:
    """Return the text of each config by its file's name. They share their products."""
    maps = ""
    for name, (file, half) in MAPS.items():
        band = file[:3]
        maps += _template("mock_map.toml").substitute(
            name=name,
            file=file,
            band=band,
            half=half,
            dust=COEFFICIENTS[band][0],
            hold_out=simulations // 5,
            part_of=f'part_of = "{band}"\n' if "ds" in file else "",
        )
    common = _template("mock.toml").substitute(QUICK if quick else FULL, tau=tau, seed=seed, maps=maps.rstrip())
    endings = {"lcdm.toml": "mock_lcdm.toml", "taumpi.toml": "mock_variants.toml"}
    return {name: f"{common.rstrip()}\n\n{_template(end).substitute(k_noise=K_NOISE)}" for name, end in endings.items()}


def _refuse_bad_request(folder: Path, configs: dict[str, str], tau: float) -> None:
    for name, config in reversed(configs.items()):
        path = folder / name
        if path.exists() and path.read_bytes() != config.encode():
            raise UserError(f"{path} exists, and is not this mock's config. Choose another folder, or remove it.")
    with error_prefix("--tau"):
        Cosmology(AMPLITUDE, {}).z_re(tau)


def _finish(world: World, folder: Path, configs: dict[str, str], truth: dict[str, Any], options: str = "") -> None:
    """Write the truth and the configs, and say how to analyse the mock."""
    write_whole(folder / "truth.json", json.dumps({"mock": True} | truth, indent=1) + "\n")
    for name, config in configs.items():
        write_whole(folder / name, config)
    world.console.tell(f"Wrote MOCK data with τ = {truth['tau']:g} to {folder}.")
    world.console.inform(f"Analyse it with: tau-run {folder / 'taumpi.toml'}{options}")


def write_ground_mock(world: World, folder: Path, quick: bool, tau: float, seed: int) -> None:
    """Write the mock of a filtered survey and a Planck-like map into a folder. Its files have four times the Nside."""
    size = QUICK if quick else FULL
    config = _template("mock_ground.toml").substitute(
        size,
        tau=tau,
        seed=seed,
        beam=ground.BEAM_ARCMIN,
        ground_noise=ground.WHITE["ground"],
        planck_noise=ground.WHITE["planck"],
        template_noise=ground.WHITE["353"],
    )
    configs = {"taumpi.toml": config}
    world.on_root(lambda: _refuse_bad_request(folder, configs, tau))
    if world.is_root:
        mock = ground.GroundMock(folder, size["nside"], 4 * size["nside"], seed)
        mock.write_maps(tau)
        mock.write_masks()
        _finish(world, folder, configs, {"tau": tau, "coefficients": {"dust": ground.DUST}})


def _config_of_bands(size: Mapping[str, Any], tau: float, seed: int) -> str:
    channels = []
    maps = []
    for half in bands.HALVES:
        names = [f"{band.frequency_ghz}{half}" for band in bands.BANDS]
        maps.append(f"{half.upper()}.channels = {json.dumps(names)}")
        for name, band in zip(names, bands.BANDS, strict=True):
            channels.append(
                f'{name} = {{ file = "mock_{name}.fits", frequency_ghz = {band.frequency_ghz}, '
                f"beam.fwhm_arcmin = {band.fwhm_arcmin}, noise.white_uk_arcmin = {band.noise_of_half} }}"
            )
    template = _template("mock_bands.toml")
    return template.substitute(size, tau=tau, seed=seed, channels="\n".join(channels), maps="\n".join(maps))


def write_bands_mock(
    world: World, folder: Path, quick: bool, tau: float, seed: int, files: Mapping[str, Sequence[str]], variation: float
) -> None:
    """Write the mock of a survey in many bands into a folder. Its files have four times the Nside.

    `files` has any maps of "dust" and of "synchrotron", and `variation` multiplies the variation of their indices.
    """
    size = QUICK if quick else FULL
    configs = {"taumpi.toml": _config_of_bands(size, tau, seed)}

    def write() -> None:
        _refuse_bad_request(folder, configs, tau)
        nside = 4 * size["nside"]
        theory = dict(zip(SPECTRA, CachedCosmology(AMPLITUDE, {}).spectra(tau, lensed=True), strict=True))
        foregrounds = [each.varied(variation) for each in bands.mock_foregrounds(theory, nside, seed, files)]
        channels = bands.ManyBandSurvey(nside, foregrounds).observe(theory, generator(seed, "bands", "sky"))
        for name, maps in channels.items():
            write_fits(folder / f"mock_{name}.fits", SIMULATION_UNITS, maps * 1e-6, nested=True)
        indices = {each.model.name: {"mean": each.index.mean(), "std": each.index.std()} for each in foregrounds}
        _finish(world, folder, configs, {"tau": tau, "r": 0, "indices": indices})

    world.on_root(write)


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
        _finish(world, folder, configs, {"tau": tau, "coefficients": coefficients}, " --pair 100x143")
