"""The one rule for users' files: what a file says about itself is honoured or refused by name.

Each format turns what it has into a Header. A Reading settles each fact from the config, the header or a default,
in that order, and keeps the record that is logged. Free text settles nothing: where it speaks against a default, the
user is asked for the key.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError
from taumpi.files import keywords
from taumpi.files.in_memory import File, spelling
from taumpi.files.keywords import Keyword
from taumpi.files.labels import forms_in
from taumpi.files.statements import cards_in, is_line_of_cards, lines_of, sort_lines
from taumpi.files.units import Unit, parse_unit, units_in
from taumpi.sky.foregrounds import thermodynamic_per_rayleigh_jeans

Cards = tuple[tuple[str, str], ...]  # each is a keyword and its value, as they are written
UNSTATED = {"", "unknown", "undefined", "none", "n/a"}
OTHER_UNITS = r"Jy\b|K(\^2|2|²)?[ .·*-]*arcmin"  # which are no power of a temperature
OTHER_UNITS_OF_SPECTRA = r"Jy(\^2|2|²|/sr\))|K(\^2|2|²)[ .·*-]*arcmin"
UNSEEN = 1e29  # HEALPix's mark is −1.6375e30, and no data come near it


@lru_cache(1024)
def bare(name: str) -> str:
    """Return a name in capitals, without punctuation."""
    return re.sub("[^A-Z0-9]", "", name.upper())


def as_text(value: Any) -> str:
    """Return a header's value as text, without quotes."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip(" '\"")


def cards_of(items: Iterable[tuple[str, Any]]) -> Cards:
    """Return keywords with their values as text."""
    return tuple((key, as_text(value)) for key, value in items)


def _statements(cards: Cards, keyword: Keyword) -> list[tuple[str, Any]]:
    statements = []
    for key, text in cards:
        if bare(key) in keyword.names + keyword.loose_names and text.lower() not in UNSTATED:
            value = keyword.parse(text)
            if value is not None or bare(key) in keyword.names:
                statements.append((f"{key} = {text}", value))
    if keyword is keywords.ORDERING:
        for card, is_nested in _statements(cards, keywords.IS_NESTED):
            statements.append((card, "nested" if is_nested else "ring"))
    return statements


@dataclass(frozen=True)
class Header:
    """What a file says about itself, whatever its format."""

    cards: Cards = ()
    remarks: str = ""  # its lines of text, both statements and free text
    elsewhere: Cards = ()  # from other parts of the file: they count where `cards` are silent
    is_text: bool = False
    in_passing: Cards = ()  # what looks like a card, and stands in free text

    @classmethod
    def of_text(cls, notes: str) -> "Header":
        """Return the header of a text file, from its lines that are not numbers."""
        cards = []
        in_passing = []
        for line in lines_of(notes):
            if is_line_of_cards(line):
                cards += cards_in(line)
            else:
                in_passing += [(key, value.split()[0]) for key, value in cards_in(line) if value.strip()]
        return cls(cards_of(cards), notes, is_text=True, in_passing=cards_of(in_passing))

    @property
    def statements(self) -> tuple[str, ...]:
        """The remarks that give a form, a unit or a spectrum, and nothing else."""
        return sort_lines(self.remarks).statements

    @property
    def free_text(self) -> tuple[str, ...]:
        """The other remarks."""
        return sort_lines(self.remarks).free_text

    def with_first(self, *cards: tuple[str, Any]) -> "Header":
        """Return this header with some cards in front."""
        return replace(self, cards=cards_of(cards) + self.cards)

    def get(self, name: str) -> str:
        """Return the value of the first card with this bare name, or nothing."""
        return next((value for key, value in self.cards if bare(key) == name), "")

    def said(self, keyword: Keyword) -> list[tuple[str, Any]]:
        """Return each card for a keyword, as it is written and as its value: None if that is not understood."""
        return _statements(self.cards, keyword) or _statements(self.elsewhere, keyword)


class Reading:
    """The settling of one file's facts, and the record of them. As a string it is the line that is logged."""

    def __init__(self, path: File) -> None:
        self.path = path
        self._taken: dict[str, list[str]] = {}

    def __str__(self) -> str:
        return "; ".join(f"{title} {', '.join(values)}".strip() for title, values in self._taken.items())

    def note(self, title: str, value: object, source: str = "") -> None:
        """Record a fact, with the `source` that has settled it."""
        text = f"{value} ({source})" if source else str(value)
        recorded = self._taken.setdefault(title, [])
        if text not in recorded:
            recorded.append(text)

    def ask(self, problem: str, example: str) -> UserError:
        """Return the error that asks the user to state a fact in the config, as in the `example`."""
        advice = f"\nSay what it holds, as in {{ path = {spelling(self.path)}, {example} }}" if example else ""
        return UserError(f"{self.path} {problem}.{advice}")

    def ask_about(self, remark: str, title: str, example: str) -> UserError:
        """Return the error for free text that leaves a fact in doubt."""
        return self.ask(f"has the remark {remark.strip(' #')[:120]!r}, which leaves its {title} in doubt", example)

    def _doubt_cards_in_passing(self, keyword: Keyword, header: Header) -> None:
        if not keyword.example:  # no key could settle it, and the file's own numbers do
            return
        for card, value in _statements(header.in_passing, keyword):
            if value is not None and value != keyword.usual:
                raise self.ask_about(f"… {card} …", keyword.title, keyword.example)

    def stated(self, keyword: Keyword, header: Header) -> tuple[str, Any]:
        """Return the card that states a keyword and its value, or ("", None)."""
        statements = header.said(keyword)
        if not statements:
            self._doubt_cards_in_passing(keyword, header)
            return "", None
        first_card, first_value = statements[0]
        for card, value in statements:
            if value is None:
                raise self.ask(f"has {card}, which is no {keyword.title} that taumpi knows", keyword.example)
            if value != first_value:
                raise self.ask(f"contradicts itself: it has {first_card} and {card}", keyword.example)
        return first_card, first_value

    def doubt(self, hint: str | None, header: Header, example: str) -> None:
        """Refuse a file with a remark that matches the `hint`. The config must then decide."""
        match = re.search(rf"^.*(?:{hint}).*$", header.remarks, re.IGNORECASE | re.MULTILINE) if hint else None
        if match:
            raise self.ask(f"has the remark {match[0].strip(' #')[:120]!r}", example)

    def settle(self, keyword: Keyword, header: Header, given: Any, default: Any = None) -> Any:
        """Return a fact about the file. Without a default, one that nobody states is None."""
        card, value = ("config", given) if given is not None else self.stated(keyword, header)
        if value is None:
            self.doubt(keyword.hint, header, keyword.example)
            card = "assumed"
            value = default
        if value is not None:
            self.note(keyword.title, value, card.partition(" = ")[0])
        return value

    def _with_stated_units(self, header: Header, of_spectra: bool) -> Header:
        """Return a header with a card for each unit that its remarks state. Without any, they must name no other."""

        def units_of_values(line: str) -> list[Unit]:
            may_describe_maps = of_spectra and not forms_in(line)
            return [unit for unit in units_in(line) if abs(unit.power) == 2 or not may_describe_maps]

        stated = [unit for line in header.statements for unit in units_of_values(line)]
        if stated:
            return header.with_first(*(("unit", unit) for unit in stated))
        self.doubt(OTHER_UNITS_OF_SPECTRA if of_spectra else OTHER_UNITS, header, keywords.UNIT.example)
        for line in header.free_text:
            if any(unit != keywords.UNIT.usual or unit.power < 0 for unit in units_of_values(line)):
                raise self.ask_about(line, "unit", keywords.UNIT.example)
        return header

    def unit(self, header: Header, given: str | None, default: Unit | None, *, of_spectra: bool = False) -> Unit | None:
        """Return the unit of a file's values: the config's, the header's, or else the default."""
        if given:
            return self.settle(keywords.UNIT, header, parse_unit(given))
        if not header.said(keywords.UNIT):
            for key, text in header.cards:  # with nothing better, even a loose name must be understood
                if bare(key) in keywords.UNIT.loose_names and not header.is_text and text.lower() not in UNSTATED:
                    raise self.ask(f"has {key} = {text}, which is no unit that taumpi knows", keywords.UNIT.example)
            if header.is_text or of_spectra:
                header = self._with_stated_units(header, of_spectra)
        unit = self.settle(keywords.UNIT, header, None, default)
        _, kind = self.stated(keywords.TEMPERATURE, header)
        if unit is None or unit.rayleigh_jeans:
            return unit
        if kind is None and not re.search("cmb|thermo", unit.text, re.IGNORECASE):
            self.doubt(keywords.TEMPERATURE.hint, header, keywords.TEMPERATURE.example)
        return replace(unit, rayleigh_jeans=kind == "rayleigh_jeans")

    def microkelvin(self, unit: Unit, header: Header, frequency_ghz: float | None) -> float:
        """Return the factor from the root of a unit to thermodynamic µK."""
        if not unit.rayleigh_jeans:
            return unit.microkelvin
        frequency = frequency_ghz or self.stated(keywords.FREQUENCY, header)[1]
        if frequency is None:
            problem = f"is in Rayleigh-Jeans {unit}, which cannot be converted without its frequency"
            raise self.ask(problem, keywords.FREQUENCY.example)
        factor = float(thermodynamic_per_rayleigh_jeans(frequency))
        self.note("Rayleigh-Jeans", f"at {frequency:g} GHz, × {factor:.4f}")
        return unit.microkelvin * factor

    def missing(self, header: Header, given: float | None = None) -> list[float]:
        """Return the file's own marks for a value that it does not have."""
        said = [("config", given)] if given is not None else replace(header, elsewhere=()).said(keywords.MISSING)
        if not said:
            self._doubt_cards_in_passing(keywords.MISSING, header)
        for card, value in said:
            if value is None:
                raise self.ask(f"has {card}, which is not a number", keywords.MISSING.example)
            self.note(keywords.MISSING.title, f"{value:g}", card.partition(" = ")[0])
        return [value for _, value in said if abs(value) < UNSEEN]


def mark_unset(values: Array, marks: Iterable[float]) -> None:
    """Put NaN for UNSEEN, infinities and `marks`. A header gives a mark with fewer digits than the data have."""
    if not -UNSEEN < values.min() <= values.max() < UNSEEN:
        values[~((values > -UNSEEN) & (values < UNSEEN))] = np.nan
    for mark in marks:
        values[np.abs(values - mark) <= 1e-6 * abs(mark)] = np.nan
