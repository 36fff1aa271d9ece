"""Simulating a combination of four maps against one of its pairs, and ten variants against their main analysis."""

from common import INDEPENDENT, ROOT, WORK, analysis, child, config_text, fresh, product, row  # isort: skip

from itertools import combinations

TABLE = f"{ROOT}/configs/planck-100x143-ee.txt"
RANGES = [(3, 29), (4, 29), (5, 29), (6, 29), (2, 25), (2, 20), (2, 15), (2, 10), (3, 20), (4, 12)]


def four_maps():
    """The table only stands in for the data, which simulation does not read."""
    pairs = {f"{a}x{b}": (a, b) for a, b in combinations(("100", "143", "c", "d"), 2)}
    extra = "".join(f"maps.{name}.noise.white_uk_arcmin = 150\n" for name in "cd")
    extra += "".join(
        f'pairs.{name} = {{ maps = ["{a}", "{b}"], measured = "{TABLE}" }}\n' for name, (a, b) in [*pairs.items()][1:]
    )
    extra += f"combinations.all.pairs = {list(pairs)}\n"
    config, wall = analysis("four maps", f'{extra}spectra.estimate = ["EE"]'), {}
    for pair in ("100x143", "all"):
        product(config, f"pairs/{pair}/simulations.h5").unlink(missing_ok=True)
        wall[pair] = child("tau-simulate", config, "--pair", pair, INDEPENDENT).wall
    times = f"{wall['all']:.0f} s", f"one pair, {wall['100x143']:.0f} s"
    row("EE of six pairs of four maps, as a combination", *times, f"{wall['all'] / wall['100x143']:.1f} of them")


def ten_variants():
    """Whole runs from a warm cache, the report included. The variants change both likelihoods."""
    methods, wall = ("momento", "simlow"), []
    text = config_text() + 'spectra.estimate = ["EE"]\n' + "".join(f'likelihoods.{m}.method = "{m}"\n' for m in methods)
    variants = "".join(
        f"variants.l{low}_{high}.likelihoods.{name} = {{ lmin = {low}, lmax = {high} }}\n"
        for low, high in RANGES
        for name in methods
    )
    for extra in ("", variants):
        (config := fresh(WORK / "variants") / "taumpi.toml").write_text(text + extra)
        child("tau-theory", config)
        wall.append(child("tau-run", config, INDEPENDENT).wall)
    times = f"{wall[1]:.0f} s", f"without them, {wall[0]:.0f} s"
    row("A run of momento and SimLow with ten variants of the ℓ range", *times, f"{wall[1] / wall[0]:.2f} of them")


if __name__ == "__main__":
    four_maps()
    ten_variants()
