"""Changing keys of a config before it is checked: `--set KEY=VALUE`."""

import re
import tomllib
from typing import Any

from taumpi.errors import UserError
from taumpi.files.held import HeldArray, HeldArrays


def split(override: str) -> tuple[str, Any]:
    """Return the key and the value of KEY=VALUE. The value is TOML, or else a plain string."""
    match = re.fullmatch(r"""((?:"[^"]*"|[^="])+)=(.*)""", override, re.DOTALL)
    if not match:
        raise UserError(f"--set {override}: expected KEY=VALUE, as in --set simulations.realisations=1000")
    try:
        return match[1], tomllib.loads(f"value = {match[2]}")["value"]
    except tomllib.TOMLDecodeError:
        return match[1], match[2]


def override(tree: dict[str, Any], key: str, value: Any) -> None:
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise UserError(f"{key!r} cannot be set: expected a key such as simulations.realisations.") from None
    while isinstance(nested[name := next(iter(nested))], dict):
        if isinstance(tree.get(name), str | HeldArray | HeldArrays):  # a bare path that now gains keys
            tree[name] = {"path": tree[name]} if name != "window" else {}
        tree, nested = tree.setdefault(name, {}), nested[name]
        if not isinstance(tree, dict):
            raise UserError(f"{key} cannot be set: {name} is not a table.")
    tree[name] = value
