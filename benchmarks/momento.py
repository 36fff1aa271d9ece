"""One momento likelihood against one unlensed CAMB call."""

from common import WORK, all_four, camb_call, product, row, seconds  # isort: skip

import numpy as np

from taumpi.likelihood_files import read_likelihood
from taumpi.likelihoods.momento import build_momento
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product, write_product


def main():
    config = all_four()
    theory = layouts.THEORY.unpack(read_product(product(config, "theory.h5")))
    estimator = layouts.ESTIMATOR.unpack(read_product(product(config, "pairs/100x143/estimator.h5"), mapped=True))
    camb, cls = camb_call(), {name.lower(): cl for name, cl in theory.interpolate(0.053).items()}
    data = {name: cl[2:32] for name, cl in theory.fiducial.items()}
    for spectra, lmax in ((["EE"], 29), (["TT", "TE", "EE"], 10), (["TT", "TE", "EE"], 29)):
        built = build_momento(
            estimator.modes, estimator.unmixing, theory, data, spectra=spectra, ell=np.arange(2, lmax + 1)
        )
        write_product(
            path := WORK / "momento.h5", {"stage": "momento", "kind": "momento"} | layouts.MOMENTO.pack(built)
        )
        likelihood = read_likelihood(path)
        each = seconds(lambda like=likelihood: like.log_likelihood(cls), 500)
        work = f"One momento likelihood of {', '.join(spectra)} to ℓ = {lmax}"
        row(work, f"{1e3 * each:.2f} ms", f"an unlensed CAMB call, {camb:.2f} s", f"{camb / each:,.0f}×")


if __name__ == "__main__":
    main()
