"""Run every benchmark, or those that are named, and print the tables of docs/performance.md."""

from common import ROOT, WORK  # isort: skip

import subprocess
import sys
import time

RATIOS = "Work", "Ours", "Baseline", "Ratio"
TABLES = {
    "Whole runs": (RATIOS, ["new_analysis", "many_bands", "apply", "filtered"]),
    "Simulation": (RATIOS, ["shared_draws", "simulate", "scaling", "combination"]),
    "Other steps": (RATIOS, ["momento", "training", "theory", "degrade", "noise", "peer", "history", "mcmc"]),
    "Costs, and the dry run": (("Analysis", "Stage", "Seconds", "Estimated", "GB", "Estimated"), ["costs"]),
}


def rows_of(name):
    """Return a script's rows. One that lacks something says so, and one that fails does not stop the others."""
    start = time.monotonic()
    result = subprocess.run([sys.executable, ROOT / f"benchmarks/{name}.py"], stdout=subprocess.PIPE, text=True)
    rows = [line for line in result.stdout.splitlines() if line.startswith("|")]
    print(*rows, f"{name}.py took {time.monotonic() - start:.0f} s", sep="\n", file=sys.stderr, flush=True)
    return rows + [f"| {name}.py FAILED |"] * bool(result.returncode)


def main(asked):
    known = [name for _, names in TABLES.values() for name in names]
    if unknown := set(asked) - set(known):
        sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}. There are: {' '.join(known)}")
    lines = []
    for title, (columns, names) in TABLES.items():
        if rows := [row for name in names if name in (asked or known) for row in rows_of(name)]:
            lines += [f"## {title}", "", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", *rows, ""]
    WORK.mkdir(parents=True, exist_ok=True)
    (WORK / "tables.md").write_text(text := "\n".join(lines))
    print(text)
    sys.exit("FAILED" in text)


if __name__ == "__main__":
    main(sys.argv[1:])
