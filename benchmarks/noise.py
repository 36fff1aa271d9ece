"""The noise fit at Nside 16 in Cholesky factorisations, and tau-noise's memory for 500 and 5,000 mock simulations."""

from common import WORK, child, fresh, row, seconds  # isort: skip

import shutil

import numpy as np
from scipy.linalg import cholesky

from taumpi.noise import models
from taumpi.noise.components import Components
from taumpi.noise.fit import fit_noise, large_scale_modes
from taumpi.noise.learnt import learn_noise
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window


def main():
    mask, window, rng = galactic_mask(16, 0.54), cosine_window(16, 47)[1], np.random.default_rng(0)
    base = models.from_spectrum(5e-4 * (1 + 10 / np.arange(1, 49)), mask, window)
    extra = models.from_variance(rng.uniform(2e-4, 8e-4, 12288) * np.array([[1], [0], [1]]), mask, window)
    root = models.square_root(1.8 * base - 0.1 * extra)
    draws, modes = rng.standard_normal((5000, root.shape[1])) @ root.T, large_scale_modes(mask, 4)
    moments = draws[:400].mean(axis=0), draws[:400].T @ draws[:400] / 400
    definite = np.asfortranarray(base + np.eye(len(base)))
    one = seconds(lambda: cholesky(definite, lower=True, check_finite=False), 5)
    fit = seconds(lambda: fit_noise(*moments, base, extra, modes, regularisation=0.02))
    learnt = seconds(
        lambda: learn_noise(
            *moments, [draws[:400]], 400, Components.on(mask, window, [base, extra]), regularisation=0.02
        )
    )
    for label, time in (("The learnt noise fit", learnt), ("The paper's noise fit", fit)):
        row(label, f"{time:.0f} s", f"a Cholesky factorisation, {one:.2f} s", f"{time / one:.0f} of them")
    folder, memory = fresh(WORK / "noise"), []
    for number, draw in enumerate(draws):
        maps = np.zeros((2, len(mask)), np.float32)
        maps[:, mask] = draw.reshape(2, -1)
        np.save(folder / f"{number % 10}_{number}.npy", maps)
    for pattern in ("0_*.npy", "*.npy"):
        (folder / "taumpi.toml").write_text(
            f'mock = true\nmaps.mock = {{ prepared = true, noise.simulations = "{pattern}" }}'
        )
        memory.append(child("tau-noise", folder / "taumpi.toml").gigabytes)
    sizes = f"{memory[1]:.2f} GB", f"500 of them, {memory[0]:.2f} GB"
    row("The memory of `tau-noise` with 5,000 simulations", *sizes, f"{memory[1] / memory[0]:.2f} times it")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
