"""The sky that lies in each simulation: a sum of files, each brought to the simulation's pixels and beam."""

from functools import lru_cache

import numpy as np

from taumpi.arrays import Array
from taumpi.config.files import MapFiles
from taumpi.errors import UserError, blame
from taumpi.files.held import File, size_of
from taumpi.files.maps import SkyMap, read_map
from taumpi.files.pixels import PixelFile
from taumpi.sky.degrade import Degrader, fill_unset
from taumpi.sky.masks import regrade
from taumpi.stages.prepare.treatment import Treatment
from taumpi.stages.shared import MOSTLY, Sky

HIGHEST = 512  # the ℓ above which a resampled sky is left in, since it no longer reaches the analysis


def _is_alike(term: MapFiles, term_nside: int, simulations: MapFiles, nside: int) -> bool:
    """Say whether a file of the sky has the simulations' pixels and beam already."""
    return term_nside == nside and term.beam in (None, simulations.beam)


def is_resampled(sky: Sky, simulations: MapFiles, terms: list[MapFiles]) -> bool:
    """Say whether any part of the sky must be brought to the pixels or the beam of simulations that are prepared."""
    for term in terms:
        one_of_each_size = {size_of(path): path for path in sky.plan.inputs.files(term.path)}
        for path in one_of_each_size.values():
            try:
                term_nside = PixelFile(path, term).nside
            except UserError:  # the work itself will say so, with the key
                return True
            if not _is_alike(term, term_nside, simulations, sky.config.sky.nside):
                return True
    return False


class InputSky:
    def __init__(self, treatment: Treatment, simulations: MapFiles, terms: list[MapFiles]) -> None:
        self.treatment, self.simulations, self.terms = treatment, simulations, terms
        self.key, files = f"{treatment.key}.noise.input_sky", treatment.sky.plan.inputs.files
        self.files, count = [files(term.path) for term in terms], len(files(simulations.path))
        for term, own in zip(terms, self.files, strict=True):
            if len(own) not in (1, count):
                raise UserError(
                    f"{self.key} matches {len(own)} files with {term.path}. Give one, or one for each of the "
                    f"{count} simulations. Parts of a sky that add up go in a list."
                )
        self._parts = [lru_cache(1)(lambda *where, term=term: self._part(term, *where)) for term in terms]

    def subtract(self, index: int, simulation: SkyMap) -> None:
        for part, files in zip(self._parts, self.files, strict=True):
            with blame(self.key):
                simulation.fields["P"] -= part(files[index % len(files)], simulation.nside, simulation.coordinates)

    def _part(self, term: MapFiles, path: File, nside: int, frame: str) -> Array:
        """Without a beam of its own, a file at the simulations' Nside has theirs, and any other has the map's."""
        sky = read_map(path, term, temperature=False)
        maps = sky.fields["P"]
        is_alike = _is_alike(term, sky.nside, self.simulations, nside)
        if is_alike and sky.coordinates == frame:
            return maps
        if frame not in (sky.coordinates, "galactic"):
            raise UserError(f"{path} is {sky.coordinates}, and does not match the {frame} simulations. Rotate it.")
        lmax = min(3 * sky.nside - 1, 4 * nside, HIGHEST)
        transfer = np.ones((2, lmax + 1)) if is_alike else self._transfer(term, sky.nside, nside, lmax)
        unset = regrade(np.isnan(maps[0] + maps[1]), nside) > MOSTLY
        if unset.all() or (unset.any() and sky.coordinates != frame):
            raise UserError(f"{path} has unset regions. A sky that must be rotated has to be whole.")
        for values in maps:
            fill_unset(values)
        maps = Degrader(nside, transfer, "galactic" if sky.coordinates == frame else sky.coordinates)(maps)
        return np.where(unset, np.nan, maps)

    def _transfer(self, term: MapFiles, own_nside: int, nside: int, lmax: int) -> Array:
        treatment, present = self.treatment, self.treatment.smoothing(term, own_nside, lmax)
        if treatment.source.prepared:
            wanted = np.pad(treatment.sky.window, ((0, 0), (0, lmax)))[:, : lmax + 1]
        else:
            wanted = treatment.smoothing(self.simulations, nside, lmax)
        return np.divide(wanted, present, out=np.zeros_like(present), where=present > 1e-2 * np.abs(wanted))
