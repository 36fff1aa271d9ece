"""What the log says of the inputs, and the sky that is taken out of the simulations."""

import healpy as hp
import numpy as np
import pytest
from lab import both, dust, power, white
from support import copy_of, datasets, refused, run, settings

import taumpi
from taumpi.sky import harmonics
from taumpi.sky.windows import cosine_window, pixel_window

SIMULATED = """
sky.nside = 4
sky.processing_mask.galactic_fsky = 0.8
maps.A.noise.lmax = 2
maps.A.noise.hold_out = 0
maps.A.noise.simulations = { path = "%s_*.npy", beam = { shape = "cosine", taper = [8, 24] } }
"""


def test_the_log_and_a_dry_run_say_what_is_taken(small, tmp_path):
    folder = copy_of(small, tmp_path)
    maps = hp.reorder(np.load(folder / "a.npy") / 1e3, r2n=True)
    hp.write_map(folder / "a.fits", maps, nest=True, column_units="mK", extra_header=[("POLCONV", "IAU")], dtype=float)
    np.savetxt(folder / "n.txt", [[2, 1e-4], [3, 1e-4]], header="ell Cl")
    changes = settings("maps.a.file=a.fits", "maps.b.noise={spectrum='n.txt'}")
    lines = run(folder, "tau-run", "--dry-run", *changes).stdout.split("\n\n")[0].splitlines()[1:]
    assert lines[0] == (
        "a.fits: Nside 4; columns T = TEMPERATURE, Q = Q_POLARISATION, U = U_POLARISATION; unit mK (TUNIT); "
        "ordering nested (ORDERING); frame galactic (assumed); convention iau (POLCONV)"
    )
    assert lines[2] == "n.txt: columns noise = Cl; form C_ℓ (label); unit µK² (assumed)"
    log = run(folder, "tau-run", "--until", "spectra", "--verbose", *changes).stderr
    assert [log.count(line) for line in lines] == [1, 0, 1]  # b.npy is not read again
    assert "frequency" in refused(folder, "tau-run", "--dry-run", *settings("maps.a.file.unit=uK_RJ"))


@pytest.mark.parametrize("frame", "GE")
def test_the_input_sky_is_a_sum_of_files_at_any_nside(tmp_path, frame):
    rng, ell = np.random.default_rng(1), hp.Alm.getlm(10)[0]

    def sampled(alm, nside, beam=1):
        return hp.alm2map(alm * (beam * pixel_window(nside, 10))[[0, 1, 1]][:, ell], nside)

    def draw():
        return harmonics.complex_alm(rng.standard_normal((3, harmonics.mode_count(10))))

    foreground = 3 * draw()
    rotated = np.array([hp.Rotator(coord=["G", frame]).rotate_alm(alm) for alm in foreground])
    hp.write_map(tmp_path / "dust.fits", sampled(rotated, 32), coord=frame, column_units="uK", dtype=float)
    for number in range(12):
        cmb, noise = draw(), 0.1 * rng.normal(size=(3, 768))
        np.save(tmp_path / f"cmb_{number}.npy", sampled(cmb, 16, hp.gauss_beam(0.1, 10, pol=True).T[:2]))
        np.save(tmp_path / f"noise_{number}.npy", noise)
        np.save(tmp_path / f"all_{number}.npy", noise + sampled(cmb + foreground, 8, cosine_window(8, 10)))
    skies = f'maps.A.noise.input_sky = ["dust.fits", {{ path = "cmb_*.npy", beam.fwhm_arcmin = {np.degrees(6)} }}]'
    found = []
    for name, extra in (("noise", ""), ("all", skies)):
        (tmp_path / "taumpi.toml").write_text(SIMULATED % name + extra)
        run(tmp_path, "tau-prepare", "--output", name)
        found.append(datasets(next((tmp_path / name).glob("**/A*.h5")))["QU"])
    assert np.std(found[1] - found[0]) < 0.02 * np.std(found[0])  # the sky is 300 times the noise


def test_a_quiet_templates_noise_is_not_taken_for_a_wrong_unit(lab):
    maps = lab.observe(power(10)) | {"dust": dust(lab)}
    simulations = np.array([lab.field(power(30)) for _ in range(3)])
    settings = white(10) | both(clean_with=["dust"]) | {"templates.dust.noise.simulations": simulations}
    assert lab.analyse(maps, settings, "prepare").product("maps/simulations/templates/dust")["QU"].shape[0] == 3
    with pytest.raises(taumpi.UserError, match="unit"):
        lab.analyse(maps, settings | {"templates.dust.noise.simulations": simulations / 1e6}, "prepare")
