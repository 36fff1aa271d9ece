"""From a TOML file, a ready config's name or a dict, to a Config whose parts agree."""

import re
import reprlib
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from taumpi.config.agreement import problems, unknown
from taumpi.config.from_python import as_toml
from taumpi.config.hints import hint_for
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.overrides import override, parts_of
from taumpi.config.ready import shipped
from taumpi.config.schema import Config, Variant
from taumpi.config.section import Section
from taumpi.config.toml import check_depth, loads
from taumpi.config.variants import Only, changes
from taumpi.errors import UserError, error_prefix
from taumpi.files.limits import CONFIG_BYTES
from taumpi.files.text import read_text

S = TypeVar("S", bound=Section)
Settings = Sequence[tuple[list[str], Any]]  # the parts of each key, and its value


def _tree_of_file(path: Path, context: dict[str, Any]) -> dict[str, Any]:
    """Parse a file or a ready config, and tell the `context` where its paths start."""
    if path.is_file():
        context["folder"] = path.absolute().parent
        return _parsed(path)
    ready_files = shipped("configs")
    if f"{path}.toml" not in ready_files:
        names = ", ".join(file.stem for file in ready_files.values() if file.suffix == ".toml")
        raise UserError(f"there is no config file {path}. Name one, or one that tau-init copies out: {names}.")
    context["folder"] = Path.cwd() / "configs"
    context["shipped"] = ready_files
    return _parsed(ready_files[f"{path}.toml"])


def read_config(
    source: str | PathLike[str] | Mapping[str, Any],
    methods: Mapping[str, type[LikelihoodSettings]],
    overrides: Iterable[tuple[str, Any]] = (),
) -> Config:
    """Return the config of a file, a ready config's name or a dict, with the `overrides` of (key, value) applied.

    `methods` gives the settings of each likelihood method. A ready config is read as if it lay in ./configs.
    """
    context: dict[str, Any] = {"methods": methods, "folder": Path.cwd()}
    if isinstance(source, Mapping):
        check_depth(source, "the config")
        tree = as_toml(source)
        where = ""
    else:
        path = Path(source).expanduser()
        tree = _tree_of_file(path, context)
        where = f"{path}: "
    settings = []
    for key, value in overrides:
        check_depth(value, key)
        settings.append((parts_of(key), as_toml(value, key)))
    try:
        return _with_variants(tree, settings, context)
    except UserError as error:
        raise UserError(where + str(error)) from None


def _changed(tree: dict[str, Any], settings: Settings = ()) -> dict[str, Any]:
    """Return a copy with some keys set. Arrays are not copied."""

    def copied(value: Any) -> Any:
        return {key: copied(item) for key, item in value.items()} if isinstance(value, dict) else value

    tree = copied(tree)
    for parts, value in settings:
        override(tree, parts, copied(value))
    return tree


def _validated(section: type[S], tree: Any, context: dict[str, Any], key: str = "") -> S:
    try:
        return section.model_validate(tree, context=context)
    except ValidationError as error:
        # A mistyped key also shows as a missing one; the first says more.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise UserError(_explain(first, key, context["methods"].values())) from None


def _refuse_first(problems: Iterable[str]) -> None:
    for problem in problems:
        raise UserError(problem)


def _checked(tree: dict[str, Any], context: dict[str, Any]) -> Config:
    config = _validated(Config, tree, context)
    _refuse_first(problems(config))
    return config


def _variant(tree: dict[str, Any], name: str, context: dict[str, Any]) -> Variant:
    with error_prefix(f"variants.{name}"):
        settings = list(changes(tree["variants"][name]))
        sections = {parts[0] for parts, _ in settings}
        _refuse_first(f"a variant cannot set {key}." for key in sorted({"output", "variants"} & sections))
        varied = _changed(tree | {"variants": {}}, settings)
        only = _validated(Only, varied.pop("only", {}), context, "only")
        config = _checked(varied, context)
        _refuse_first(unknown("only.pairs", only.pairs or [], "[pairs]", config.all_pairs))
        _refuse_first(unknown("only.likelihoods", only.likelihoods or [], "[likelihoods]", config.likelihoods))
    return Variant(config, only, sorted(sections))


def _combination_at_fault(tree: dict[str, Any], error: UserError) -> str | None:
    if isinstance(tree.get("combinations"), dict):
        for name in tree["combinations"]:
            if re.match(rf"combinations\.{re.escape(name)}[.: ]", str(error)):
                return name
    return None


def _with_variants(written: dict[str, Any], settings: Settings, context: dict[str, Any]) -> Config:
    """Return the config that is `written`, changed by the `settings`, with each of its variants.

    A combination or variant that is sound as written, and that only the settings spoil, is left out with a note.
    """
    tree = _changed(written, settings)
    notes = []

    def leave_out(section: str, name: str, error: UserError, check_as_written: Callable[[], object]) -> None:
        is_set_itself = any(parts[:2] in ([section], [section, name]) for parts, _ in settings)
        if not settings or is_set_itself:
            raise error
        try:
            check_as_written()
        except UserError:
            raise error from None
        notes.append(f"{section}.{name} is left out, as it does not fit the keys that were set. {error}")

    while True:
        try:
            config = _checked(tree, context)
            break
        except UserError as error:
            combination = _combination_at_fault(tree, error)
            if combination is None:
                raise
            leave_out("combinations", combination, error, partial(_checked, written, context))
            del tree["combinations"][combination]
    for name in config.variants:
        try:
            config.varied[name] = _variant(tree, name, context)
        except UserError as error:
            leave_out("variants", name, error, partial(_variant, written, name, context))
    config.notes.extend(notes)
    return config


def _parsed(path: Path) -> dict[str, Any]:
    try:
        tree = loads(read_text(path, CONFIG_BYTES, "a config", fallback="utf-8").replace("\xa0", " "), path)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    if "\ufffd" in str(tree):  # in a comment, such bytes do no harm
        raise UserError(f"{path} has a key or value that is not UTF-8. Save the file as UTF-8.")
    return tree


def _explain(error: Any, under: str, methods: Iterable[type[LikelihoodSettings]]) -> str:
    """Turn one of pydantic's errors into a message that names the key."""
    parts = [str(part) for part in (under, *error["loc"]) if part not in ("", "[key]")]
    key = ".".join(parts)
    if error["type"] == "extra_forbidden":
        if under == "only":
            return f"{key} is not a known key. This table takes {', '.join(Only.model_fields)}."
        hint = hint_for([part for part in error["loc"] if isinstance(part, str)], methods)
        return " ".join(filter(None, [f"{key} is not a known key.", hint, "See docs/config.md."]))
    if error["type"] == "missing":
        return f"{key} is required."
    if error["type"] == "method":
        return f"{key}.{error['msg']}."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}."
    expected = re.sub(r"a valid dictionary.*", "a table", error["msg"]).replace("Input should", "should")
    return f"{key} = {reprlib.repr(error['input'])}: {expected}."
