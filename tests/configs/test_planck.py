"""The configs for Planck's maps, on mock stand-ins of the same form."""

import json
import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from support import PAIR, ROOT, copy_of, datasets, run, settings


def stand_in(mock, location, data):
    """Give a file that a real config names the mock's file of the same kind, in the real one's form."""
    name, target = Path(location).name, data / location
    band = re.search("100|143|353|030|$", name)[0].lstrip("0")
    part = re.search(r"ds\d|$", name)[0] or "".join(re.findall(r"(?:halfmission|ringhalf)-(\d)", name)).replace(
        "1", "hm1"
    ).replace("2", "hm2")
    band, part = ("22", "hm" + name.partition("yr")[2][0]) if name.startswith("wmap") else (band, part)
    mask = np.fromfile(mock / "mock_mask_polarisation.dat", "f4") > 0
    sky = hp.read_map(mock / "mock_100.fits", (0, 1, 2))
    if "*" in name:
        for number in range(100):
            maps = hp.read_map(mock / f"sims/mock_{band}{part}_{number:04d}.fits", None)
            if name.startswith("sroll"):  # under the publisher's name, whatever the glob is
                path = data / f"sroll20_sim_nside32/sroll20_sim_{number:03d}_{band}psb_full.fits"
                hp.write_map(path, hp.reorder(maps + sky, r2n=True), nest=True, dtype=np.float32)
            else:
                hp.write_map(str(target).replace("*", f"{number:05d}"), maps, dtype=np.float32)
    elif name.startswith("input_"):
        hp.write_map(target, sky * (0.3 if "cmb" in name else 0.7))
    elif name.startswith("ffp8"):
        rows = np.concatenate([hp.ring2nest(8, np.flatnonzero(mask)) + start for start in (768, 1536)])
        matrix = np.zeros((2304, 2304))
        matrix[np.ix_(rows, rows)] = 1e-12 * np.fromfile(mock / f"mock_n0_{band}.dat", "f4").reshape(len(rows), -1)
        matrix.tofile(target)
    else:
        kinds = {"mask_": "mock_mask_polarisation.dat", "noise": f"mock_n0_{band}.dat"}
        target.symlink_to(mock / kinds.get(name[:5], f"mock_{band}{part}.fits"))


@pytest.fixture(scope="module")
def mock_tau(mock, tmp_path_factory):
    folder = copy_of(mock, tmp_path_factory.mktemp("own"))
    run(folder, "tau-momento", *PAIR, "--likelihood", "momento_ee")
    return json.loads(run(folder, "tau-scan", "--json", *PAIR, "--likelihood", "momento_ee").stdout)[0]["mean"]


@pytest.mark.parametrize("name", ["sroll2", "planck-2018", "sroll2-fitted-noise"])
def test_real_configs_run_on_stand_ins(mock, mock_tau, tmp_path, name):
    text = (ROOT / f"configs/{name}.toml").read_text().replace("hold_out = 100", "hold_out = 20")
    for folder in ("configs", "data/sims", "data/sroll20_sim_nside32", f"runs/{name}"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "configs/c.toml").write_text(text)
    (tmp_path / f"runs/{name}/theory.h5").symlink_to(mock / "run/theory.h5")
    for location in set(re.findall(r'"\.\./data/(.*?)"', text)):
        if not re.search(r"ds\d", location):
            stand_in(mock, location, tmp_path / "data")
    output = run(
        tmp_path,
        "tau-run",
        "configs/c.toml",
        *PAIR,
        "--likelihood",
        "momento_ee",
        "--until",
        "scan",
        "--verbose",
        *settings("sky.nside=8", "theory.tau.step=0.005", "variants={}"),
    ).stdout
    planned = run(tmp_path, "tau-run", "configs/c.toml", *PAIR, "--dry-run", "--verbose", *settings("sky.nside=8"))
    assert "left out" not in planned.stderr
    mean, width = map(float, re.search(r"momento_ee +EE +(\S+) +(\S+)", output).groups())
    assert "[MOCK data]" in output
    if name == "sroll2-fitted-noise":  # its stand-in is N₀, which the mock makes too low
        assert re.search("momento_ee .* FAILED: difference", output)
        made = tmp_path / "runs" / name
        gain = 1 + datasets(made / "maps/100.h5")["polarisation/coefficients"].sum()
        raw = np.fromfile(mock / "mock_n0_100.dat", "f4")
        np.testing.assert_allclose(datasets(made / "noise/100.h5")["covariance"].ravel(), gain**2 * raw, atol=1e-7)
        assert gain**2 > 1.05
    else:  # the mock's own sky and noise, with half its simulations
        assert abs(mean - mock_tau) < 0.5 * width and re.search("momento_ee .* passed", output)
