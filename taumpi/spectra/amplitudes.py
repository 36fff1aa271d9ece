"""How one realisation of the sky changes along a grid of τ.

With unit normals g, a sky has E = √EE g_E, B = √BB g_B and T = (TE / √EE) g_E + √(TT − TE² / EE) g_T at each multipole.
So only the *amplitudes* of the normals depend on τ. They are smooth, and a few curves in τ describe them all.
"""

from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.sky.harmonics import mode_count, mode_ells

# Of a field's rms, at any multipole and τ. It moves a spectrum by a few thousandths of its error.
TOLERANCE = 5e-4


@dataclass(frozen=True)
class Band:
    """Neighbouring multipoles whose amplitudes keep their ratios along τ. Most bands have one, and lensing B many."""

    normals: str  # the set that it draws on: "T", "E" or "B"
    modes: slice  # of the sky
    profile: Vector  # each mode's amplitude, over that of the first
    amplitude: Vector  # of the first, at each τ, in µK
    rms: Vector  # of the whole field there


@dataclass(frozen=True)
class Amplitudes:
    """The amplitudes (τ, component) of T, or of E and B, as the product `curves` @ `mixing`.

    The components are the bands, and last the noise, whose amplitude is 1.
    """

    bands: list[Band]
    curves: Matrix  # (τ, term)
    mixing: Matrix  # (term, component)


def _is_close(approximate: Matrix, exact: Matrix, rms: Matrix) -> bool:
    return bool((np.abs(approximate - exact) <= TOLERANCE * rms).all())


def _bands(normals: str, amplitudes: Matrix, rms: Matrix) -> list[Band]:
    """Join the multipoles of `amplitudes` (τ, ℓ from 0) into bands. Those with no power are left out."""
    band_limit = amplitudes.shape[1] - 1
    ell_of_modes = mode_ells(band_limit)
    bands = []
    first = 2
    while first <= band_limit:
        amplitude = amplitudes[:, first]
        if not amplitude.any():
            first += 1
            continue
        ratios = amplitude @ amplitudes / (amplitude @ amplitude)
        stop = first + 1
        while stop <= band_limit and _is_close(ratios[stop] * amplitude, amplitudes[:, stop], rms[:, stop]):
            stop += 1
        modes = slice(mode_count(first - 1), mode_count(stop - 1))
        profile = ratios[ell_of_modes[modes]].astype(np.float32)
        bands.append(Band(normals, modes, profile, amplitude, rms[:, first]))
        first = stop
    return bands


def _in_few_terms(bands: list[Band], taus: int) -> Amplitudes:
    """Factorise the amplitudes, with the fewest singular vectors that meet the tolerance."""
    of_noise = np.ones(taus)
    exact = np.column_stack([*(band.amplitude for band in bands), of_noise])
    rms = np.column_stack([*(band.rms for band in bands), of_noise])
    typical = np.median(rms, axis=0) + 1e-3 * rms.max(axis=0)
    left, values, right = np.linalg.svd(exact / typical, full_matrices=False)
    for terms in range(1, len(values) + 1):
        curves = left[:, :terms] * values[:terms]
        mixing = right[:terms] * typical
        if _is_close(curves @ mixing, exact, rms):
            break
    return Amplitudes(bands, curves, mixing)


def polarised_amplitudes(theory: Spectra) -> Amplitudes:
    """Return the amplitudes of E and B, for C_ℓ shaped (τ, ℓ from 0 to the band limit)."""
    of_e = np.sqrt(theory["EE"])
    of_b = np.sqrt(theory["BB"])
    return _in_few_terms(_bands("E", of_e, of_e) + _bands("B", of_b, of_b), len(of_e))


def temperature_amplitudes(theory: Spectra) -> Amplitudes:
    """Return the amplitudes of T: of its part that follows E, and of the rest."""
    rms = np.sqrt(theory["TT"])
    following_e = np.divide(theory["TE"], np.sqrt(theory["EE"]), out=np.zeros(rms.shape), where=theory["EE"] > 0)
    of_its_own = np.sqrt(np.maximum(theory["TT"] - following_e**2, 0))
    return _in_few_terms(_bands("E", following_e, rms) + _bands("T", of_its_own, rms), len(rms))
