"""The report's first sentences: what was analysed, and how."""

from collections.abc import Iterable

from taumpi.config.maps import Map
from taumpi.config.schema import Config
from taumpi.workflow.selection import Selection

MOST_NAMED = 4
METHODS = {"simlow": "SimLow", "delfi": "DELFI", "pixel": "the pixel likelihood", "table": "a published table"}


def _listed(names: Iterable[str]) -> str:
    """Return names as in "a, b and c". Of many, the first few are named."""
    names = list(dict.fromkeys(names))
    if len(names) > MOST_NAMED + 1:
        names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _origin_of_noise(settings: Map) -> str:
    noise = settings.noise
    if noise is not None and noise.from_maps:
        return "measured from the difference of the maps"
    if settings.channels:
        return "summed from that of the channels"
    return "fitted to simulations" if noise is not None and noise.simulations else "taken as the config gives it"


def _subject(config: Config, selection: Selection) -> str:
    pairs = selection.described_pairs
    named = f"the {'pairs' if len(pairs) > 1 else 'pair'} of maps {_listed(pairs)}"
    quantity = "the optical depth to reionization, τ"
    if config.is_forecast:
        return f"This is a forecast of how well {named} would measure {quantity}. It uses no data."
    if not pairs:
        return f"This analysis infers {quantity}, from published likelihoods alone."
    if all(config.is_measured(pair) for pair in pairs):
        return f"This analysis infers {quantity}, from a table of the cross-spectra of {named}."
    return f"This analysis infers {quantity}, from {named}, at Nside {config.sky.nside}."


def _treatment(config: Config, selection: Selection) -> str:
    maps = selection.maps
    if not maps:
        return ""
    noise = f"The noise was {_listed(_origin_of_noise(settings) for settings in maps.values())}."
    templates = [template for settings in maps.values() for template in settings.clean_with]
    if any(settings.channels for settings in maps.values()):
        return f"Each map is a sum of frequency channels that cancels the foregrounds. {noise}"
    if templates:
        noun = "templates" if len(set(templates)) > 1 else "template"
        return f"Foregrounds were removed with the {noun} {_listed(templates)}. {noise}"
    return f"taumpi removed no foregrounds. {noise}" if any(config.has_data(name) for name in maps) else noise


def _likelihoods(config: Config, selection: Selection) -> str:
    likelihoods = selection.likelihoods.values()
    if not likelihoods:
        return ""
    methods = _listed(METHODS.get(settings.method, settings.method) for settings in likelihoods)
    spectra = _listed(name for settings in likelihoods for name in settings.spectra)
    lmin = min(config.multipoles(settings)[0] for settings in likelihoods)
    lmax = max(config.multipoles(settings)[-1] for settings in likelihoods)
    return f"The theory is compared with {spectra} at multipoles ℓ from {lmin} to {lmax}, through {methods}."


def introduction(config: Config, selection: Selection) -> str:
    """Return the sentences that say what was analysed, and how."""
    sentences = [_subject(config, selection), _treatment(config, selection), _likelihoods(config, selection)]
    return " ".join(filter(None, sentences))
