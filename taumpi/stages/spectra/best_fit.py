"""The theory that the report draws over a pair's spectra."""

from taumpi.inference.posteriors import posteriors
from taumpi.products.layouts import SURFACES
from taumpi.report.diagnostics import DrawnModel
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available


def model_to_draw(context: Context, pair: str, available: Available) -> DrawnModel:
    """Return the best fit of the pair's first likelihood, or the fiducial if none has been made."""
    theory = context.stored.theory
    made = available([target for target in context.selection.likelihood_targets() if target.key[0] == pair])
    if not made or len(theory.tau) < 3:
        return DrawnModel(theory, theory.fiducial_tau, f"fiducial, τ = {theory.fiducial_tau:.3f}")
    tree = made[0].read(["tau", "log_likelihood", "surface"])
    tau = float(posteriors(tree["tau"], tree["log_likelihood"][None]).peak[0])
    label = f"best fit ({made[0].key[1]}), τ = {tau:.3f}"
    of_plane = context.stored.plane_targets()
    plane = context.stored.plane if "surface" in tree and available(of_plane) == of_plane else None
    if plane is None:
        return DrawnModel(theory, tau, label)
    r = float(SURFACES.unpack(tree["surface"]).of_r.peak[0])
    return DrawnModel(plane.at_r(r), tau, f"{label}, r = {r:.2g}")
