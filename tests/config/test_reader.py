"""The config's reader and its manual."""

import inspect
import re
from pathlib import Path

import pytest
from support import ROOT, run

import taumpi
from taumpi.assembly import methods
from taumpi.config.reader import read_config
from taumpi.config.section import Section


def _all_keys(section):
    """Another test adds a method from a module outside the package."""
    inner = [each for each in section.__subclasses__() if Path(inspect.getfile(each)).is_relative_to(ROOT / "taumpi")]
    return set(section.model_fields).union(*map(_all_keys, inner))


@pytest.mark.parametrize(
    ("tree", "hint"),
    [
        ({"nside": 8}, "nside is not a known key. It belongs in [sky]."),
        ({"sky": {"lmin": 3}}, "It belongs in [likelihoods.NAME]."),
        ({"sky": {"seed": 3}}, "It belongs in the top of the file"),
        ({"sky": {"nsid": 8}}, "Did you mean nside, in [sky]?"),
        ({"theory": {"realizations": 8}}, "Did you mean realisations, which belongs in [simulations]?"),
        ({"maps": {"100": {"white_uk_arcmin": 8}}}, "It belongs in [maps.NAME.noise]"),
        ({"maps": {"a": {"unit": "K"}}}, "It belongs in [maps.NAME.file]"),
        ({"likelihoods": {"a": {"method": "simlow", "anchored": True}}}, "another method of [likelihoods.NAME]"),
        ({"likelihoods": {"a": {"method": "delfi", "networks": [{"mades": 1, "unis": 2}]}}}, "Did you mean units"),
        ({"simulations": {"zzz": 1}}, "This table takes block, draws"),
    ],
)
def test_the_hint_for_an_unknown_key_names_its_table(tree, hint):
    with pytest.raises(taumpi.UserError, match=re.escape(hint)):
        read_config(tree, methods())


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/config.md").read_text()
    assert all(f"`{method}`" in manual for method in methods())
    assert {key for key in _all_keys(Section) if not re.search(rf"[`.\[]{key}\b", manual)} == set()


def test_encodings(small, tmp_path):
    assert "momento" in run(small, "tau-run", "--dry-run", env={"PYTHONIOENCODING": "ascii"}).stdout
    (tmp_path / "c.toml").write_bytes("# in µK\r\nseed = 3".encode("cp1252"))
    assert read_config(tmp_path / "c.toml", {}).seed == 3
    (tmp_path / "c.toml").write_bytes('title = "100×143"'.encode("gbk"))
    with pytest.raises(taumpi.UserError, match="not UTF-8"):
        read_config(tmp_path / "c.toml", {})
