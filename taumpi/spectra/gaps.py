"""The multipoles of which a filter leaves too little to measure. They are *gaps* in the spectra.

Undoing the coupling of such a multipole would blow up its error and its neighbours'. So it is not estimated, and like
those above lmax it is held at the fiducial.
"""

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.errors import UserError
from taumpi.spectra.terms import T_SLOT, TERMS, field_of, map_of
from taumpi.spectra.weights import InverseCovarianceWeighting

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


def fisher_with_gaps(fisher: Matrix, of_y: Matrix, weigher: InverseCovarianceWeighting) -> Matrix:
    """Return F with zeros in the row and column of each statistic that the filters have removed."""
    ell = np.arange(2, weigher.lmax + 1)

    def kept_in(slot: str) -> Vector:
        observation = weigher.geometry.observation(map_of(slot))
        return observation.kept[observation.fields.index(field_of(slot)), ell]

    def typical_power(slot: str) -> Vector:
        """B is measured against E's power, so that a filter which treats them alike leaves the same gaps in both."""
        return weigher.fiducial["TT" if slot == T_SLOT else "EE"][ell]

    kept = []
    power = []
    for name in weigher.spectra:
        kept.append(np.mean([np.sqrt(kept_in(first) * kept_in(second)) for first, second in TERMS[name]], axis=0))
        first, second = TERMS[name][0]
        power.append(np.sqrt(typical_power(first) * typical_power(second)))
    is_gap = find_gaps(fisher, of_y, np.concatenate(kept), np.concatenate(power))
    if is_gap.all():
        raise UserError("the filters and masks leave nothing of any multipole up to spectra.lmax that both maps see.")
    return np.where(is_gap[:, None] | is_gap, 0, fisher)
