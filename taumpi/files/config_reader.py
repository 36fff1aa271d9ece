"""From a TOML file and `--set` overrides to a Config whose parts agree with one another."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from taumpi.errors import UserError
from taumpi.files.config import Config, LikelihoodSettings
from taumpi.files.inputs import Section
from taumpi.files.text import read_text

METHODS = ("simlow", "momento", "delfi", "pixel", "table")
PRODUCTS = ("spectra", "estimator", "simulations", "validation")  # they share a folder with the likelihoods


def read_config(path: Path, overrides: Sequence[str] = (), output: Path | None = None) -> Config:
    if not path.is_file():
        raise UserError(f"there is no config file {path}. Name one, or copy out the ready ones with tau-init.")
    try:
        tree = tomllib.loads(read_text(path, fallback="utf-8").replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    if "\ufffd" in str(tree):  # in a comment, such bytes do no harm
        raise UserError(f"{path} has a key or value that is not UTF-8. Save the file as UTF-8.")
    for override in overrides:
        _override(tree, override)
    try:
        config = Config.model_validate(tree, context=path.absolute().parent)
    except ValidationError as error:
        # A mistyped key also shows as a missing one; the first says more.
        raise UserError(
            f"{path}: {_explain(min(error.errors(), key=lambda e: e['type'] != 'extra_forbidden'))}"
        ) from None
    for problem in _problems(config):
        raise UserError(f"{path}: {problem}")
    return config.model_copy(update={"output": output.absolute()}) if output else config


def _override(tree: dict[str, Any], override: str) -> None:
    """Apply KEY=VALUE. The value is TOML, or else a plain string."""
    match = re.fullmatch(r"""((?:"[^"]*"|[^="])+)=(.*)""", override, re.DOTALL)
    key, text = match.groups() if match else ("", "")
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise UserError(f"--set {override}: expected KEY=VALUE, as in --set simulations.realisations=1000") from None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    while isinstance(nested[name := next(iter(nested))], dict):
        if isinstance(tree.get(name), str):  # a bare path that now gains keys
            tree[name] = {"path": tree[name]} if name != "window" else {}
        tree, nested = tree.setdefault(name, {}), nested[name]
        if not isinstance(tree, dict):
            raise UserError(f"--set {override}: {name} is not a table.")
    tree[name] = value


def _all_keys(section: type[Section]) -> set[str]:
    return set(section.model_fields).union(*map(_all_keys, section.__subclasses__()))


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, [name for name in known if name != word], n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _explain(error: Any) -> str:
    parts = [str(part) for part in error["loc"] if part != "[key]"]
    if parts[:1] == ["likelihoods"] and len(parts) > 2:
        del parts[2]  # pydantic inserts the method
    key = ".".join(parts)
    if error["type"] == "extra_forbidden":
        return f"{key} is not a known key.{_suggestion(parts[-1], _all_keys(Section))} See docs/config.md."
    if error["type"] == "missing":
        return f"{key} is required."
    if error["type"].startswith("union_tag"):
        return f"{key}.method must be one of {', '.join(METHODS)}."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}."
    expected = re.sub(r"a valid dictionary.*", "a table", error["msg"]).replace("Input should", "should")
    return f"{key} = {error['input']!r}: {expected}."


def _unknown(key: str, names: Collection[str], section: str, known: Collection[str]) -> Iterator[str]:
    for name in names:
        if name not in known:
            yield f"{key} names {name!r}, which is not in {section} ({', '.join(known) or 'empty'})."


def _problems(config: Config) -> Iterator[str]:
    sky, theory = config.sky, config.theory
    if sky.lmax > 4 * sky.nside:
        yield f"sky.band_limit is at most 4 × nside = {4 * sky.nside}."
    if config.lmax > min(sky.lmax, 3 * sky.nside - 1):
        yield f"spectra.lmax = {config.lmax} is more than maps of nside {sky.nside} hold. Lower it, or raise sky.nside."
    for key in {"tau", "zrei", "As"} & set(theory.camb):
        yield f"theory.camb.{key} is set by theory.tau and theory.amplitude."
    for name, settings in config.maps.items():
        yield from _unknown(f"maps.{name}.clean_with", settings.clean_with, "[templates]", config.templates)
        for field, fixed in settings.coefficients:
            yield from _unknown(f"maps.{name}.coefficients.{field}", fixed, "clean_with", settings.clean_with)
        for key, asked in (("marginalise", settings.marginalise), ("cleaning", settings.cleaning == "weighted")):
            if asked and not settings.clean_with:
                yield f"maps.{name}.{key} needs templates in clean_with."
        if settings.noise and settings.noise.from_maps and config.partner(name) is None:
            yield f"maps.{name}.noise.from_maps needs a pair that joins this map's file with another map's."
        if (
            settings.file is None
            and settings.noise
            and settings.clean_with
            and (settings.marginalise or settings.noise.raw)
        ):
            yield f"maps.{name}.file is required, since its cleaning enters its noise."
        if settings.prepared and settings.beam:
            yield f"maps.{name}.beam cannot be removed from a map that is prepared. Describe it in sky.window."
    for name in config.pairs:
        yield from _pair_problems(config, name)
    for name, likelihood in config.likelihoods.items():
        if name.lower() in PRODUCTS:
            yield f"likelihoods.{name}: that name belongs to another product. Choose another."
        yield from (f"likelihoods.{name}{problem}" for problem in _likelihood_problems(config, likelihood))
    for tau in config.validation.tau if config.validation else ():
        if not theory.tau.min <= tau <= theory.tau.max:
            yield f"validation.tau = {tau} is outside theory.tau."
    if mcmc := config.mcmc:
        yield from _unknown("mcmc.pair", [mcmc.pair] if mcmc.pair else [], "[pairs]", config.pairs)
        yield from _unknown(
            "mcmc.likelihood", [mcmc.likelihood] if mcmc.likelihood else [], "[likelihoods]", config.likelihoods
        )
        chosen = config.likelihoods.get(mcmc.likelihood or "")
        if chosen and chosen.method == "table" and config.multipoles(chosen) != range(2, 30):
            yield "mcmc.likelihood: a chain takes a table whole, so it cannot have its own lmin or lmax."


def _pair_problems(config: Config, name: str) -> Iterator[str]:
    pair = config.pairs[name]
    yield from _unknown(f"pairs.{name}.maps", pair.maps, "[maps]", config.maps)
    if pair.maps[0] == pair.maps[1] and config.needs_polarisation:
        yield f'pairs.{name}.maps: a map crossed with itself keeps its noise. Use two, or spectra.estimate = ["TT"].'
    for member in pair.maps:
        if config.maps[member].file is None and pair.measured is None:
            yield f"maps.{member}.file is required, unless pairs.{name} gives a `measured` table."
        if config.maps[member].noise is None and config.needs_polarisation:
            yield f"maps.{member}.noise is required for polarisation, as in noise = {{ white_uk_arcmin = 70 }}."


def _likelihood_problems(config: Config, likelihood: LikelihoodSettings) -> Iterator[str]:
    ell, method = config.multipoles(likelihood), likelihood.method
    yield from _unknown(".pairs", likelihood.pairs or [], "[pairs]", config.pairs)
    if len(config.theory.tau.values) < 3:
        yield " needs at least three points in theory.tau."
    if not ell:
        yield ".lmin is above lmax."
    if "BB" in likelihood.spectra or (method in ("simlow", "pixel", "table") and likelihood.spectra != ["EE"]):
        yield f".spectra: {method} takes {'TT, TE and EE' if method in ('momento', 'delfi') else 'EE alone'}."
    if method == "table":
        if ell[-1] > 29:
            yield ".lmax: a table ends at ℓ = 29."
        return
    yield from _unknown(".spectra", likelihood.spectra, "spectra.estimate", config.spectra.estimate)
    if ell[-1] > config.lmax:
        yield f".lmax = {ell[-1]} is above spectra.lmax = {config.lmax}."
    if method in ("simlow", "delfi") and config.simulations.realisations < 50:
        yield " needs simulations.realisations of at least 50."
    if getattr(likelihood, "compression", "none") != "none" and not (
        config.theory.tau.min <= config.theory.fiducial_tau <= config.theory.tau.max
    ):
        yield ".compression takes scores at theory.fiducial_tau, which is outside theory.tau."
    for name, pair in config.pairs.items():
        if method == "pixel" and pair.measured and name in (likelihood.pairs or [name]):
            yield f" needs maps, and pairs.{name} has only a measured table. List the other pairs in `pairs`."
