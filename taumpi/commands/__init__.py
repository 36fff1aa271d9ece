"""One module a command: read products, share out tasks, write products."""

# In the order in which tau-run takes them. All but the scan and the report are stages, which make products.
STEPS = (
    "prepare",
    "noise",
    "theory",
    "spectra",
    "check",
    "simulate",
    "simlow",
    "momento",
    "pixel",
    "train",
    "scan",
    "validate",
    "mcmc",
    "report",
)
STAGES = tuple(step for step in STEPS if step not in ("scan", "report"))
