"""The sky that lies in each simulation: a sum of files, each brought to the simulation's pixels and beam."""

from functools import cached_property, lru_cache, partial

import numpy as np

from taumpi.arrays import Array
from taumpi.config.files import MapFiles
from taumpi.dataset.sky import MAX_UNSET_SHARE, AnalysisSky
from taumpi.errors import UserError, error_prefix
from taumpi.files.in_memory import File, size_of
from taumpi.files.map_files import open_pixels
from taumpi.files.maps import SkyMap, read_map
from taumpi.sky.degrade import Degrader, fill_unset
from taumpi.sky.harmonics import alm_ells, analyse, synthesise
from taumpi.sky.masks import regrade
from taumpi.sky.response import ObservationMatrix
from taumpi.stages.prepare.degrading import SourceDegrader
from taumpi.stages.prepare.observing import HIGHEST_STRAY, ObservationMaker

HIGHEST_ELL = 512  # above it a resampled sky is left in, since it no longer reaches the analysis
MAX_AMPLIFICATION = 100  # a multipole that the file's own beam has suppressed by more is dropped


def _is_alike(term: MapFiles, term_nside: int, simulations: MapFiles, nside: int) -> bool:
    """Say whether a file of the sky has the simulations' pixels and beam already."""
    return term_nside == nside and term.beam in (None, simulations.beam)


def is_resampled(sky: AnalysisSky, simulations: MapFiles, terms: list[MapFiles]) -> bool:
    """Say whether any part of the sky must be brought to the pixels or the beam of simulations that are prepared."""
    for term in terms:
        one_of_each_size = {size_of(path): path for path in sky.inputs.files(term.path)}
        for path in one_of_each_size.values():
            try:
                term_nside = open_pixels(path, term).nside
            except UserError:  # the work itself will say so, with the key
                return True
            if not _is_alike(term, term_nside, simulations, sky.config.sky.nside):
                return True
    return False


class InputSky:
    """The `terms` of noise.input_sky, which are subtracted from each simulation."""

    def __init__(self, degrader: SourceDegrader, simulations: MapFiles, terms: list[MapFiles]) -> None:
        self.degrader = degrader
        self.simulations = simulations
        self.key = f"{degrader.key}.noise.input_sky"
        inputs = degrader.sky.inputs
        self.files_of_terms = [inputs.files(term.path) for term in terms]
        count = len(inputs.files(simulations.path))
        for term, files in zip(terms, self.files_of_terms, strict=True):
            if len(files) not in (1, count):
                raise UserError(
                    f"{self.key} matches {len(files)} files with {term.path}. Give one, or one for each of the "
                    f"{count} simulations. Parts of a sky that add up go in a list."
                )
        # A term with one file for all the simulations is read once.
        self._readers = [lru_cache(1)(partial(self._term_as_simulated, term)) for term in terms]

    def subtract(self, index: int, simulation: SkyMap) -> None:
        """Take the sky out of the Q and U of the simulation with this index, in place."""
        for read, files in zip(self._readers, self.files_of_terms, strict=True):
            with error_prefix(self.key):
                simulation.fields["P"] -= read(files[index % len(files)], simulation.nside, simulation.coordinates)

    @cached_property
    def _matrix(self) -> ObservationMatrix | None:
        return ObservationMaker(self.degrader.sky, str(self.degrader.sky.map_name), "P").read_matrix()

    def _term_as_simulated(self, term: MapFiles, path: File, nside: int, frame: str) -> Array:
        """Return Q and U of one file. In a map's simulations it has met that map's transfer function and matrix."""
        maps = self._read_term(term, path, nside, frame)
        if term.filtered or self.degrader.kind != "maps":
            return maps
        lmax = min(3 * nside - 1, HIGHEST_STRAY)
        transfer = self.degrader.sky.transfer(lmax)
        if transfer is not None:
            alm = analyse(np.nan_to_num(maps), lmax, iterations=3 if nside < HIGHEST_ELL else 0)
            maps = maps + synthesise(alm * (transfer[1:] - 1)[:, alm_ells(lmax)], nside)
        if self._matrix is None:
            return maps
        if self._matrix.nside != nside:
            raise UserError(
                f"the simulations have Nside {nside}, and the map's matrix has {self._matrix.nside}. Give the sky as "
                "they hold it, with filtered = true."
            )
        every_stokes = np.zeros((1, self._matrix.stokes, maps.shape[1]))
        every_stokes[0, -2:] = np.nan_to_num(maps)
        return self._matrix(every_stokes)[0, -2:]

    def _read_term(self, term: MapFiles, path: File, nside: int, frame: str) -> Array:
        """Return Q and U of one file, with the simulations' Nside, frame and beam.

        Without a beam of its own, a file at the simulations' Nside has theirs, and any other has the map's.
        """
        sky_map = read_map(path, term, temperature=False)
        maps = sky_map.fields["P"]
        is_alike = _is_alike(term, sky_map.nside, self.simulations, nside)
        is_rotated = sky_map.coordinates != frame
        if is_alike and not is_rotated:
            return maps
        if is_rotated and frame != "galactic":
            raise UserError(f"{path} is {sky_map.coordinates}, and does not match the {frame} simulations. Rotate it.")
        lmax = min(3 * sky_map.nside - 1, 4 * nside, HIGHEST_ELL)
        transfer = np.ones((2, lmax + 1)) if is_alike else self._transfer(term, sky_map.nside, nside, lmax)
        unset = regrade(np.isnan(maps[0] + maps[1]), nside) > MAX_UNSET_SHARE
        if unset.all() or (unset.any() and is_rotated):
            raise UserError(f"{path} has unset regions. A sky that must be rotated has to be whole.")
        for values in maps:
            fill_unset(values)
        resample = Degrader(nside, transfer, sky_map.coordinates if is_rotated else "galactic")
        return np.where(unset, np.nan, resample(maps))

    def _transfer(self, term: MapFiles, term_nside: int, nside: int, lmax: int) -> Array:
        """Return the factor (2, ℓ) from a term's smoothing to the simulations'."""
        present = self.degrader.smoothing(term, term_nside, lmax)
        if self.degrader.source.prepared:
            wanted = np.pad(self.degrader.prepared_smoothing(), ((0, 0), (0, lmax)))[:, : lmax + 1]
        else:
            wanted = self.degrader.smoothing(self.simulations, nside, lmax)
        is_kept = present > np.abs(wanted) / MAX_AMPLIFICATION
        return np.divide(wanted, present, out=np.zeros_like(present), where=is_kept)
