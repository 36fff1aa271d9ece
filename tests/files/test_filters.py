"""Observation matrices and transfer functions, as users bring them."""

import numpy as np
import pytest
import scipy
from astropy.io import fits
from filters import filtered, nested, ring_filter
from hypothesis import given
from hypothesis import strategies as st

from taumpi.config.files import MapFile, ObservationMatrixFile, TransferFile
from taumpi.errors import UserError
from taumpi.files import limits
from taumpi.files.in_memory import InMemoryArray
from taumpi.files.maps import read_map
from taumpi.files.observation_matrices import ObservationMatrixReader
from taumpi.files.windows import TransferReader
from taumpi.sky.observation import Observation
from taumpi.sky.response import MapMaking

FILTER = ring_filter(4, 1)


def read_matrix(path, **keys):
    path = path if isinstance(path, InMemoryArray) else str(path)
    return ObservationMatrixReader(ObservationMatrixFile.model_validate({"path": path, **keys})).read()


def read_transfer(path, lmax=11, **keys):
    path = path if isinstance(path, InMemoryArray) else str(path)
    return TransferReader(TransferFile.model_validate({"path": path, **keys})).read(lmax)


def iqu_in(path):
    fields = read_map(path, MapFile.model_validate(str(path))).fields
    return np.nan_to_num(np.vstack([fields["T"], fields["P"]]))


def test_toasts_matrix_makes_toasts_filtered_map(data):
    matrix = read_matrix(data / "toast/wide_obs_matrix.npz", ordering="nested")
    expected = iqu_in(data / "toast/wide_filtered_map.fits")
    found = matrix(iqu_in(data / "toast/input_map.fits")[None])[0]
    assert (np.abs(found - expected).max(axis=1) < 1e-6 * np.abs(expected).max(axis=1)).all()
    assert np.array_equal(matrix.observed, expected[1] != 0) and not matrix.leaks_temperature

    rows = MapMaking(matrix.observed, True, 8, "galactic", 15, matrix, None, None).rows(np.arange(2 * 538))
    kept = Observation(matrix.observed, np.ones(16), response=rows.response, beam=np.ones(16)).kept
    np.testing.assert_allclose(kept[0, [2, 4, 5, 8, 10, 14]], [0.01, 0.08, 0.15, 0.43, 0.58, 0.78], atol=0.01)
    with pytest.raises(UserError, match=r'looks NESTED.*ordering = "nested"'):
        read_matrix(data / "toast/wide_obs_matrix.npz", ordering="ring")


@pytest.mark.parametrize("nside", [4, 8, 16])
@pytest.mark.parametrize("band", [(-1, 1), (-0.7, 0.5)])
@pytest.mark.parametrize("highest_m", [0, 3])
def test_a_wrong_ordering_is_caught_either_way(nside, band, highest_m):
    in_ring_order = ring_filter(nside, highest_m, band=band)
    for values, right, wrong in ((in_ring_order, "ring", "nested"), (nested(in_ring_order, nside), "nested", "ring")):
        read_matrix(InMemoryArray(values), ordering=right)
        read_matrix(InMemoryArray(values), ordering=wrong, check_ordering=False)
        with pytest.raises(UserError, match=f"looks {right.upper()}"):
            read_matrix(InMemoryArray(values), ordering=wrong)


@given(
    form=st.sampled_from(["csr", "csc", "coo", "bsr", "dense"]),
    stokes=st.sampled_from([2, 3]),
    ordering=st.sampled_from(["ring", "nested"]),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_every_form_of_a_matrix_is_the_same_filter(tmp_path_factory, form, stokes, ordering, dtype):
    in_ring_order = ring_filter(4, 1, stokes)
    values = (nested(in_ring_order, 4) if ordering == "nested" else in_ring_order).astype(dtype)
    path = tmp_path_factory.mktemp("matrix") / ("m.npy" if form == "dense" else "m.npz")
    if form == "dense":
        np.save(path, values.toarray())
    else:
        scipy.sparse.save_npz(path, values.asformat(form))
    maps = np.random.default_rng(0).standard_normal((stokes, 192))
    np.testing.assert_allclose(
        read_matrix(path, ordering=ordering)(maps[None])[0], filtered(in_ring_order, maps), atol=1e-6
    )


def with_index_out_of_range(path):
    np.savez(
        path, format="csr", shape=FILTER.shape, data=FILTER.data, indices=FILTER.indices + 99, indptr=FILTER.indptr
    )


def truncated(path):
    scipy.sparse.save_npz(path, FILTER)
    path.write_bytes(path.read_bytes()[:-200])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("noiseweighted_obs_matrix.npz", FILTER, "N⁻¹M"),
        ("m.npz", 1e9 * FILTER, "multiplies a map by"),
        ("m.npz", 0 * FILTER, "keeps nothing"),
        ("m.npz", np.nan * FILTER, "NaN"),
        ("m.npz", 1j * FILTER, "its type is complex"),
        ("m.npz", FILTER[:100, :100], "has shape"),
        ("m.npz", FILTER[:192], "has shape"),
        ("m.npz", scipy.sparse.coo_array((24 * 256**2,) * 2), "Nside 256, and the limit"),
        ("m.npz", lambda path: np.savez(path, matrix=FILTER.toarray()), "holds no sparse matrix"),
        ("m.npz", with_index_out_of_range, "is damaged"),
        ("m.npz", truncated, "is damaged"),
        ("m.txt", lambda path: np.savetxt(path, np.eye(24)), "neither a dense .npy nor a sparse .npz"),
    ],
)
def test_a_bad_matrix_is_refused_by_its_cause(tmp_path, name, write, message):
    if callable(write):
        write(tmp_path / name)
    else:
        scipy.sparse.save_npz(tmp_path / name, write)
    with pytest.raises(UserError, match=message):
        read_matrix(tmp_path / name, ordering="ring")


@pytest.mark.parametrize("values", [FILTER, FILTER.toarray()])
def test_a_matrix_must_state_its_ordering_and_keep_to_the_limit(values, monkeypatch):
    with pytest.raises(UserError, match="cannot state its ordering"):
        read_matrix(InMemoryArray(values))
    monkeypatch.setattr(limits, "OBSERVATION_MATRIX_BYTES", 1000)
    with pytest.raises(UserError, match="too large"):
        read_matrix(InMemoryArray(values), ordering="ring")


def test_npipes_form_of_transfer_function(tmp_path):
    e = np.r_[0, 0, 0.58, 0.71, 0.86, 1.02, np.ones(4000)]
    columns = [fits.Column(name, "D", array=row) for name, row in zip("TEB", [e**0, e, e**0], strict=True)]
    fits.BinTableHDU.from_columns(columns, name="WINDOW FUNCTION").writeto(tmp_path / "Bl_TEB.fits")
    np.testing.assert_array_equal(read_transfer(tmp_path / "Bl_TEB.fits")[:, 2:], np.array([e**0, e, e**0])[:, 2:12])


@given(
    fields=st.sampled_from(["T E B", "B E T", "T E", "E B", "E"]),
    first=st.integers(0, 2),
    last=st.integers(4, 15),
    squared=st.booleans(),
)
def test_a_transfer_function_is_read_by_its_names_and_is_1_beyond_its_end(
    tmp_path_factory, fields, first, last, squared
):
    values = dict(zip("TEB", np.random.default_rng(last).uniform(0.01, 1, (3, 16)), strict=True))
    table = [np.arange(16), *(values[name] ** (1 + squared) for name in fields.split())]
    path = tmp_path_factory.mktemp("transfer") / "t.txt"
    np.savetxt(path, np.transpose(table)[first : last + 1], header=f"ell {fields}")
    expected = np.array(
        [values["T"] if "T" in fields else np.ones(16), values["E"], values["B" if "B" in fields else "E"]]
    )
    expected[:, last + 1 :] = 1
    np.testing.assert_allclose(read_transfer(path, squared=squared)[:, 2:], expected[:, 2:12])


@pytest.mark.parametrize("bad", [np.nan, -0.2, 60])
def test_what_is_no_amplitude_is_refused(bad):
    with pytest.raises(UserError, match="is not a transfer function"):
        read_transfer(InMemoryArray(np.r_[1, 1, 0.5, bad, np.ones(9)]))
