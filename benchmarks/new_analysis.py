"""A new analysis of MOCK maps at Nside 8, as far as momento's τ, once another has filled the cache."""

from common import camb_call, child, row, two_maps  # isort: skip

import shutil


def main():
    child("tau-theory", two_maps("earlier", 4, 7))
    config, walls = two_maps("new", 8, 15), []
    for _ in range(3):
        shutil.rmtree(config.parent / "runs", ignore_errors=True)
        walls.append(child("tau-run", config, "--until", "scan").wall)
    ours, call = sorted(walls)[1], camb_call()
    work = "A new analysis at Nside 8, from maps to momento's checked τ, with a warm cache"
    row(work, f"{ours:.1f} s", f"an unlensed CAMB call, {call:.2f} s", f"{ours / call:.1f} of them")


if __name__ == "__main__":
    main()
