"""The one rule for users' files: what a file says about itself is honoured or refused by name.

Each format turns what it has into a Header. A Reading settles each fact from the config, the header or a default,
in that order, and keeps the record that is logged.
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
from taumpi.files.held import File, spelling
from taumpi.files.keywords import Keyword
from taumpi.files.units import Unit, parse_unit, thermodynamic_per_rayleigh_jeans, units_in

Cards = tuple[tuple[str, str], ...]
UNSTATED = {"", "unknown", "undefined", "none", "n/a"}
TEXT_CARD = re.compile(r"\b([A-Za-z][\w-]{0,30}) *[=:] *([^\n]{1,80}?)(?= *[,;]| +/ | +[\w-]+ *[=:]| *$)", re.MULTILINE)
UNSEEN = 1e29  # HEALPix's mark is −1.6375e30, and no data come near it


@lru_cache(1024)
def bare(name: str) -> str:
    return re.sub("[^A-Z0-9]", "", name.upper())


def cards_of(items: Iterable[tuple[str, Any]]) -> Cards:
    return tuple(
        (key, (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip(" '\"")) for key, v in items
    )


@dataclass(frozen=True)
class Header:
    cards: Cards = ()
    remarks: str = ""  # free text
    elsewhere: Cards = ()  # from other parts of the file: they count where `cards` are silent
    is_text: bool = False

    @classmethod
    def of_text(cls, notes: str) -> "Header":
        return cls(cards_of(TEXT_CARD.findall(notes)), notes, is_text=True)

    def with_first(self, *cards: tuple[str, Any]) -> "Header":
        return replace(self, cards=cards_of(cards) + self.cards)

    def get(self, name: str) -> str:
        return next((value for key, value in self.cards if bare(key) == name), "")

    def said(self, keyword: Keyword) -> list[tuple[str, Any]]:
        """Return each card for a keyword, as it is written and as its value: None if that is not understood."""
        for cards in (self.cards, self.elsewhere):
            found = []
            for key, text in cards:
                if bare(key) in keyword.names + keyword.loose_names and text.lower() not in UNSTATED:
                    value = keyword.parse(text)
                    found += [(f"{key} = {text}", value)] * (value is not None or bare(key) in keyword.names)
            if keyword is keywords.ORDERING:
                flags = Header(cards).said(keywords.IS_NESTED)
                found += [(card, "nested" if is_nested else "ring") for card, is_nested in flags]
            if found:
                return found
        return []


class Reading:
    """What is taken from one file."""

    def __init__(self, path: File) -> None:
        self.path = path
        self._taken: dict[str, list[str]] = {}

    def __str__(self) -> str:
        return "; ".join(f"{title} {', '.join(values)}".strip() for title, values in self._taken.items())

    def note(self, title: str, value: object, source: str = "") -> None:
        text, known = f"{value} ({source})" if source else str(value), self._taken.setdefault(title, [])
        known += [text] * (text not in known)

    def ask(self, problem: str, example: str) -> UserError:
        advice = f"\nSay what it holds, as in {{ path = {spelling(self.path)}, {example} }}" if example else ""
        return UserError(f"{self.path} {problem}.{advice}")

    def stated(self, keyword: Keyword, header: Header) -> tuple[str, Any]:
        """Return the card that states a keyword and its value, or ("", None)."""
        found = header.said(keyword)
        for card, value in found:
            if value is None:
                raise self.ask(f"has {card}, which is no {keyword.title} that taumpi knows", keyword.example)
            if value != found[0][1]:
                raise self.ask(f"contradicts itself: it has {found[0][0]} and {card}", keyword.example)
        return found[0] if found else ("", None)

    def doubt(self, hint: str | None, header: Header, example: str) -> None:
        """Free text is never interpreted. Where it speaks against a default, the config must decide."""
        if hint and (match := re.search(rf"^.*(?:{hint}).*$", header.remarks, re.IGNORECASE | re.MULTILINE)):
            raise self.ask(f"has the remark {match[0].strip(' #')[:120]!r}", example)

    def settle(self, keyword: Keyword, header: Header, given: Any, default: Any = None) -> Any:
        """Return a fact about the file. Without a default, one that nobody states is None."""
        card, value = ("config", given) if given is not None else self.stated(keyword, header)
        if value is None:
            self.doubt(keyword.hint, header, keyword.example)
            card, value = "assumed", default
        if value is not None:
            self.note(keyword.title, value, card.partition(" = ")[0])
        return value

    def unit(self, header: Header, given: str | None, default: Unit | None) -> Unit | None:
        if given:
            return self.settle(keywords.UNIT, header, parse_unit(given))
        if not header.said(keywords.UNIT):
            for key, text in header.cards:  # with nothing better, even a loose name must be understood
                if bare(key) in keywords.UNIT.loose_names and not header.is_text and text.lower() not in UNSTATED:
                    raise self.ask(f"has {key} = {text}, which is no unit that taumpi knows", keywords.UNIT.example)
            if header.is_text:
                self.doubt(r"Jy\b|K(\^2|2|²)?[ .·*-]*arcmin", header, keywords.UNIT.example)
                header = header.with_first(*(("unit", unit) for unit in units_in(header.remarks)))
        unit = self.settle(keywords.UNIT, header, None, default)
        kind = self.stated(keywords.TEMPERATURE, header)[1]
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
        factor = thermodynamic_per_rayleigh_jeans(frequency)
        self.note("Rayleigh-Jeans", f"at {frequency:g} GHz, × {factor:.4f}")
        return unit.microkelvin * factor

    def missing(self, header: Header, given: float | None = None) -> list[float]:
        """Return the file's own marks for a value that it does not have."""
        said = [("config", given)] if given is not None else replace(header, elsewhere=()).said(keywords.MISSING)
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
