"""Stored names stand apart from the classes' own, and an old format is migrated as it is read."""

from dataclasses import dataclass, fields

import numpy as np
import pytest

from taumpi.errors import UserError
from taumpi.products import layouts, migrations
from taumpi.products.hdf5 import read_product, read_stamp, write_product
from taumpi.products.layout import Layout


def test_every_field_of_every_class_is_stored():
    waiting = [value for value in vars(layouts).values() if isinstance(value, Layout)]
    assert len(waiting) > 15
    for layout in waiting:
        waiting += [part[0] if isinstance(part, list) else part for part in layout.parts.values()]
        recursive = {"whole"} if layout is layouts.PIXEL.parts["whole"] else set()  # which has no `whole` of its own
        apart = {"observations"} if layout is layouts.GEOMETRY else set()  # which are products of their own
        if layout is layouts.SIMULATOR:
            apart = {"modes", "residuals"}  # which the estimator and the noise hold
        assert {*layout.attributes.values(), *recursive, *apart} == {
            field.name for field in fields(layout.stored_class)
        }


@dataclass
class Renamed:
    optical_depth: float
    parts: list


def test_a_class_can_rename_a_field_and_keep_its_files(tmp_path):
    layout = Layout(Renamed, "tau=optical_depth", parts=[Layout(Renamed, "tau=optical_depth parts")])
    write_product(tmp_path / "p.h5", layout.pack(value := Renamed(0.06, [Renamed(0.07, ["a"])])))
    tree = read_product(tmp_path / "p.h5")
    assert tree["tau"] == 0.06 and tree["parts"]["0"]["tau"] == 0.07 and layout.unpack(tree) == value


def test_a_migration_applies_to_older_files_alone(tmp_path, monkeypatch):
    write_product(old := tmp_path / "old.h5", {"dl": np.ones(3)})
    with monkeypatch.context() as later:
        later.setattr(migrations, "MIGRATIONS", [lambda tree: tree | {"cl": tree["dl"] / 2}])
        write_product(new := tmp_path / "new.h5", {"cl": np.ones(3)})
        assert read_product(old, ["cl"])["cl"].sum() == 1.5 and read_product(new)["cl"].sum() == 3
        assert [read_stamp(path)["format_version"] for path in (old, new)] == [1, 2]
    with pytest.raises(UserError, match="from a newer taumpi"):
        read_product(new)
