"""The multipoles of which a filter leaves too little to measure. They are *gaps* in the spectra.

Undoing the coupling of such a multipole would blow up its error and its neighbours'. So it is not estimated, and like
those above lmax it is held at the fiducial.
"""

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector

LEAST_KEPT = 0.05  # of a multipole's power. One that keeps less is a gap, unless it is measured all the same
MOST_ERROR = 3.0  # over the fiducial C_ℓ, at which it still counts as measured
MOST_INFLATION = 100.0  # by which telling a multipole from the others may raise its variance
RIDGE = 1e-10  # added to the scaled Fisher matrix, which may be singular


def find_gaps(fisher: Matrix, covariance_of_y: Matrix, kept: Vector, power: Vector) -> Mask:
    """Say which statistics are gaps. Each has a share that is `kept`, and a typical `power` in µK²."""
    response = fisher.diagonal()
    error_of_y = np.sqrt(covariance_of_y.diagonal())
    is_unmeasured = error_of_y > MOST_ERROR * power * response
    is_gap = ((kept < LEAST_KEPT) & is_unmeasured) | (response <= 0)

    while not is_gap.all():
        places = np.flatnonzero(~is_gap)
        among = np.ix_(places, places)
        scale = np.outer(response[places], response[places]) ** 0.5
        inverse = np.linalg.inv(fisher[among] / scale + RIDGE * np.eye(len(places)))
        covariance = covariance_of_y[among] / scale
        inflation = np.einsum("ij,ij->i", inverse @ covariance, inverse) / covariance.diagonal()
        if inflation.max() <= MOST_INFLATION:
            break
        is_gap[places[inflation.argmax()]] = True
    return is_gap
