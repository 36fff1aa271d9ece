"""Configs as dicts, in which an array stands for a .npy file."""

import astropy.units
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taumpi.assembly import methods
from taumpi.config.reader import read_config
from taumpi.engine.fingerprints import Inputs
from taumpi.errors import UserError
from taumpi.files.maps import read_map
from taumpi.files.masks import read_mask
from taumpi.files.spectra import read_measured
from taumpi.files.windows import read_window


def map_file(value):
    return read_config({"maps": {"A": {"file": value}}}, {}).maps["A"].file


@given(st.sampled_from(["<f4", ">f8", "i2"]), st.booleans(), st.sampled_from(["ring", "nested"]), st.integers(2, 3))
def test_an_array_is_read_and_fingerprinted_as_its_file_is(tmp_path_factory, dtype, transposed, ordering, columns):
    array = np.random.default_rng(0).normal(0, 9, (columns, 192)).astype(dtype)
    np.save(path := tmp_path_factory.mktemp("npy") / "a.npy", array := array.T if transposed else array)
    held, stored = (map_file({"path": value, "unit": "mK", "ordering": ordering}) for value in (array, path))
    array[:] = 0  # the config has its own copy
    np.testing.assert_equal(read_map(held.path, held).fields, read_map(stored.path, stored).fields)
    assert Inputs().describe(held) == Inputs.survey(stored).describe(stored)


def test_lists_of_arrays_and_masked_arrays():
    q, u = np.ma.masked_equal(np.arange(384.0).reshape(2, -1), 7)
    spec = map_file({"path": [q, u], "ordering": "ring"})
    np.testing.assert_array_equal(read_map(spec.path, spec).fields["P"], [q.filled(np.nan), u])


def test_simulations_as_a_stack_or_as_lists():
    stack = np.random.default_rng(0).normal(size=(3, 2, 192))
    for given_as in (stack, list(stack), [list(qu) for qu in stack]):
        spec = read_config({"maps": {"A": {"noise": {"simulations": given_as}}}}, {}).maps["A"].noise.simulations
        np.testing.assert_array_equal([read_map(file, spec).fields["P"] for file in Inputs().files(spec.path)], stack)


def test_masks_windows_tables_and_plain_numbers():
    ell, mask = np.arange(12), np.arange(192) < 100
    tables = [
        ell * 2.0,
        {"path": np.c_[ell, ell * 2.0], "form": "Cl"},
        {"path": np.rec.fromarrays([ell * 2e-6, ell], names="Cl_EE,ell"), "unit": "mK"},
    ]
    config = read_config(
        {
            "sky": {"nside": np.int64(4), "polarisation_mask": mask, "window": 0.9**ell, "processing_mask": None},
            "maps": {name: {"noise": {"white_uk_arcmin": np.float32(5)}} for name in "AB"},
            "pairs": {number: {"maps": ("A", "B"), "measured": table} for number, table in enumerate(tables)},
            "validation": {"tau": np.array([0.05, 0.06])},
        },
        methods(),
    )
    assert config.validation.tau == [0.05, 0.06]
    np.testing.assert_array_equal(read_mask(config.sky.polarisation_mask, 4, polarised=True), mask)
    np.testing.assert_array_equal(read_window(config.sky.window, 4, 11), [0.9**ell] * 2)
    for pair in config.pairs.values():
        np.testing.assert_allclose(read_measured(pair.measured, ["EE"], 7)["EE"], 2 * ell[2:8])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ones((2, 192)) * astropy.units.K, "maps.A.file carries a unit of its own"),
        ([np.ones(192) * astropy.units.K] * 2, "maps.A.file carries a unit of its own"),
        ([np.ones(192), np.ones(48)], "different shapes"),
        (np.ones((5, 2, 192)), "maps.A.file.path: expected one array"),
        (np.ones((2, 100)), "the array has 100 pixels"),
        (np.ones((2, 192), complex), "not an array of real numbers"),
        (np.ones((0, 192)), "the array has shape"),
        (np.zeros(192, [("x", float), ("y", float)]), "has the columns x, y"),
        (np.ones((2, 192)).tolist(), r"maps.A.file = \[\[1.0, .{,80}: should be a table"),
    ],
)
def test_what_cannot_stand_for_a_map_is_refused(value, message):
    with pytest.raises(UserError, match=message):
        read_map((spec := map_file(value)).path, spec)
