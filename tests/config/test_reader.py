"""The config's reader and its manual."""

import re

import pytest
from support import ROOT, run

import taumpi
from taumpi.assembly import methods
from taumpi.config.reader import _all_keys, read_config
from taumpi.config.section import Section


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
