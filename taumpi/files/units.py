"""Temperature units, and the check that a stated unit gives a believable map."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from taumpi.errors import UserError

T_CMB = 2.7255e6  # µK
PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
THERMODYNAMIC = "t?cmb|thermodynamic|thermo|th"
RAYLEIGH_JEANS = "rj|rayleigh-?jeans|antenna|ant|brightness"
DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
POWER_OF_TEN = r"10(?:\^|\*\*|(?=[({+-]))[({]?(?P<exponent>[+-]?\d{1,2})[)}]?"
# A number in front of a unit: 0.1, 1e-3, 10^-3 or 2.5 x 10^-3.
SCALE = rf"(?:(?:(?P<multiple>{DECIMAL}) ?[*×x] ?)?{POWER_OF_TEN}|(?P<number>{DECIMAL})) ?[*×x]? ?"
UNIT = re.compile(
    rf"(?P<per>1?/)?(?P<prefix>{'|'.join(PREFIXES)})[-.]?k(?:elvins?)?(?P<power>-?[12])?"
    rf"(?:[-./:;]?(?:{THERMODYNAMIC}|(?P<rj>{RAYLEIGH_JEANS})))?(?P<last>-?[12])?\.?"
)
# A unit as it stands in a sentence, with whatever is joined to it.
MENTION = re.compile(
    rf"(?:(?<![\w.+-])(?P<scale>{SCALE})|(?<![A-Za-z0-9]))"
    r"(?:1? ?/ ?)?[(\[$]*(?:\\?mu\$? ?|micro-?|milli-?|(?-i:[uµμmn]) |[uµμmn])?"
    rf"K(?:elvin)?(?:[_ ]?\{{?(?:CMB|RJ)\}}?)?[)\]]?(?:\$?(?:\^|\*\*)?[({{]?[-⁻]?[2²](?![\d.]\d))?"
    r"(?:[_ ]?\{?(?:CMB|RJ))?(?![A-Za-z])",
    re.IGNORECASE,
)
# After these, a number with a unit is the unit of a file's values. Elsewhere it is a quantity, such as a noise level.
BEFORE_A_UNIT = re.compile(r"(\bin|\bunits?( of| are| is)?|\[)[\s:=(\[]*$", re.IGNORECASE)
AROUND_A_UNIT = re.compile(r"([\[\]()$\\{}\s,:=_]|in|units?|of|cmb|thermodynamic|sr|(math)?rm)*", re.IGNORECASE)
FACTOR = re.compile(r"\d ?[*·]|[*·/] ?\.?\d|(?<![a-z\d])x?(1e|10\^)[+-]?\d", re.IGNORECASE)
NUMBERS_OF_A_FORMULA = re.compile(r"\+ ?1(\.0?)?|/ ?\(? ?\d?\.?0? ?[*/]? ?(np\.|\\)?(pi|π)|(\^|\*\*)2", re.IGNORECASE)

# The rms, in µK at the analysis resolution, that CMB channels and foreground templates can have.
# Each range excludes a typical map that is out by a factor of 1000. Those of channels must span every frequency.
PLAUSIBLE_RMS = {
    ("maps", "T"): (0.1, 5e3),
    ("maps", "P"): (2e-3, 100.0),
    ("templates", "T"): (3.0, 1e5),
    ("templates", "P"): (0.05, 3e3),
    ("channels", "T"): (0.1, 1e7),
    ("channels", "P"): (2e-3, 3e4),
    ("noise of channels", "P"): (2e-4, 3e4),
    ("noise of maps", "P"): (2e-3, 100.0),
    ("noise of templates", "P"): (2e-3, 3e3),  # a template may be as quiet as any map
}


@dataclass(frozen=True)
class Unit:
    """A power of a temperature. Two units are equal if their roots are."""

    microkelvin: float  # the size of the root
    rayleigh_jeans: bool = False
    power: int = field(default=1, compare=False)
    text: str = field(default="µK", compare=False)

    def __str__(self) -> str:
        return self.text


def _value_of(scale: re.Match[str] | None) -> float:
    if scale is None:
        return 1
    return float(scale["number"]) if scale["number"] else float(scale["multiple"] or 1) * 10.0 ** int(scale["exponent"])


def parse_unit(text: str) -> Unit | None:
    """Return the unit that a text spells, such as "mK_CMB" or "1e-6 K^2", or None if it spells none."""
    word = text.strip().lower().translate(str.maketrans("µμ²⁻¹−", "uu2-1-"))
    if re.fullmatch(r"dimensionless|(delta|[dδ])[ _]?t ?/ ?t", word):
        return Unit(T_CMB, text=text)
    word = re.sub(r"\A[(\[]([^()\[\]]*)[)\]]\Z", r"\1", word)
    scale = None if word.startswith("1/") else re.match(SCALE, word)
    without_scale = word[scale.end() :] if scale else word
    without_markup = re.sub(r"\\(math)?rm|[\s_\\{}()\[\]$,^*'\"]", "", without_scale)
    match = UNIT.fullmatch(without_markup)
    if not match or not 0 < _value_of(scale) < 1e100:
        return None
    power = int(match["power"] or match["last"] or 1)
    if match["per"]:
        power = -power
    size = PREFIXES[match["prefix"]] * _value_of(scale) ** (1 / power)
    return Unit(float(f"{size:.12g}"), bool(match["rj"]), power, text.strip())


class Mention(NamedTuple):
    """A unit as it stands in some text."""

    unit: Unit
    span: tuple[int, int]
    is_quantity: bool  # it has a number in front, and nothing says that the two together are a unit


def mentions_in(text: str) -> list[Mention]:
    """Return the units in some text. A lone K counts only in brackets or after "in": not in "K band" or "2.7 K"."""
    mentions = []
    for match in MENTION.finditer(text):
        unit = parse_unit(match[0])
        stands_alone = match[0].strip("() ") == text.strip("() ")
        is_introduced = stands_alone or BEFORE_A_UNIT.search(text[: match.start()][-20:]) is not None
        is_lone = match[0].upper().lstrip("0123456789. ") == "K" and not is_introduced
        is_band = re.match(r"[- ]band", text[match.end() :][:5])
        if unit and not is_lone and not is_band:
            mentions.append(Mention(unit, match.span(), bool(match["scale"]) and not is_introduced))
    for match in re.finditer("dimensionless", text, re.IGNORECASE):
        mentions.append(Mention(Unit(T_CMB, power=2, text="dimensionless"), match.span(), False))
    return mentions


def units_in(text: str) -> list[Unit]:
    """Return the units that some text speaks of. Of a quantity such as 5 µK, that is µK."""
    units = []
    for mention in mentions_in(text):
        # A power of ten may be meant as a scale wherever it stands, and so is kept.
        without_number = parse_unit(mention.unit.text.lstrip("0123456789. ")) if mention.is_quantity else None
        units.append(without_number or mention.unit)
    return units


def _with_square_brackets(label: str) -> str:
    """In a column's label, round brackets give a unit as square ones do."""

    def squared_off(brackets: re.Match[str]) -> str:
        return f"[{brackets[1]}]" if mentions_in(brackets[1]) else brackets[0]

    return re.sub(r"\(([^()]*)\)(?![\^*²])", squared_off, label)


def units_of_label(label: str) -> list[Unit]:
    """Return the units in a column's label, each with any scale that stands beside it in brackets."""
    label = _with_square_brackets(label)
    whole_brackets = [parse_unit(text) for text in re.findall(r"\[([^\]]*)\]", label)]
    return [unit for unit in whole_brackets if unit] or units_in(label)


def has_unknown_scale(label: str) -> bool:
    """Say whether a column's label has a factor or a unit that is not understood, as 1000*Dl and [pK^2] have."""
    label = _with_square_brackets(label)
    is_multiplied = FACTOR.search(NUMBERS_OF_A_FORMULA.sub("", without_units(label))) is not None
    brackets = [text for text in re.findall(r"\[([^\]]*)\]", label) if not parse_unit(text)]
    meant_as_units = [text for text in brackets if mentions_in(text) or re.search(r"K|arb", text)]
    has_more = any(not AROUND_A_UNIT.fullmatch(without_units(f"[{text}]")) for text in meant_as_units)
    return is_multiplied or has_more or any(mention.is_quantity for mention in mentions_in(label))


def without_units(text: str) -> str:
    """Return a text with spaces for its units. Its quantities stay."""
    for mention in mentions_in(text):
        if not mention.is_quantity:
            start, end = mention.span
            text = text[:start] + " " * (end - start) + text[end:]
    return text


def require_plausible_rms(what: str, rms: float, limits: tuple[float, float], remedy: str = "") -> None:
    """Refuse an rms in µK outside `limits`. Exactly zero passes, since it is zero in any unit."""
    if rms and not limits[0] <= rms <= limits[1]:
        raise UserError(
            f"in the unit taken, {what} is {rms:.2g} µK, where {limits[0]:g} to {limits[1]:g} is believable.\n"
            f'Give the right one, as in unit = "K_CMB"{remedy}, or set check_unit = false.'
        )
