"""The coverage of τ and r on MOCK skies with r = 0 and 0.05, beside the forecast: give Nside and µK·arcmin."""

from benchmarks.common import WORK  # isort: skip

import sys

import taumpi
from studies import quiet_mock

MORE = """
[theory]
tau.step = 0.005
r = { min = 0, max = 0.5, step = 0.005 }
[validation]
tau = [0.06]
r = [0, 0.05]
[likelihoods]
momento_eb = { method = "momento", spectra = ["EE", "BB"] }
momento_all = { method = "momento", spectra = ["TT", "TE", "EE", "BB"] }
"""
PIXEL = 'pixel_eb = { method = "pixel", spectra = ["EE", "BB"] }'  # it takes hours at Nside 16


def main(nside, uk_arcmin):
    folder, cl = WORK / f"tensors-{nside}-{uk_arcmin}", taumpi.theory_spectra(0.06, r=0.05)
    analysis = taumpi.Analysis(quiet_mock.write(folder, cl, nside, MORE + PIXEL * (nside < 16), uk_arcmin))
    analysis.run_stage("forecast", verbose=True).run(verbose=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
