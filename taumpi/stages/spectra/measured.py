"""A measured table beside what the estimator predicts."""

import numpy as np

from taumpi.config.files import TableFile
from taumpi.errors import UserError
from taumpi.products.hdf5 import Tree

ERROR_TOLERANCE = 0.3  # by which the predicted errors may differ from the table's


def compare_with_table(pair: str, spec: TableFile, tree: Tree, table: Tree) -> list[str]:
    """Put a table's spectra and errors in the tree, and return the warnings that they deserve."""
    warnings = []
    for name in tree["spectra"]:
        tree[name] = table.get(name, np.full(len(tree["ell"]), np.nan))
        if np.isnan(tree[name]).all():
            continue
        size = np.nanmedian(np.abs(tree[name]) / (np.abs(tree["fiducial"][name]) + tree[f"{name}_sigma"]))
        if spec.check_unit and size and not 1e-3 < size < 1e3:
            raise UserError(
                f"pairs.{pair}.measured: in the unit taken, {name} in {spec.path} is {size:.1g} times the size "
                'expected.\nGive the right one, as in unit = "K_CMB", or set check_unit = false.'
            )
        if size > 10:
            warnings.append(f"{name} in {spec.path.name} is {size:.0f} times the size expected. Is it D_ℓ, not C_ℓ?")
        if f"{name}_sigma" in table:
            tree[f"{name}_sigma_table"] = table[f"{name}_sigma"]
            with np.errstate(divide="ignore"):
                ratio = tree[f"{name}_sigma"] / table[f"{name}_sigma"]
            far = np.abs(ratio - 1) > ERROR_TOLERANCE
            if far.any():
                warnings.append(
                    f"{pair}: the predicted {name} errors differ from the table's by more than 30% at "
                    f"ℓ = {', '.join(map(str, tree['ell'][far]))}. Check the noise and the mask."
                )
    return warnings
