"""What the label of a column says: which quantity it holds, and with which factor of ℓ."""

import re

SPECTRUM = "tt|te|ee|bb|tb|eb"
ELL_NAMES = {"l", "ell", "ℓ", "multipole", "ells", "multipoles", "ls"}
BRACKETED = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))")
SYNONYMS = {"et": "te", "txt": "tt", "txe": "te", "ext": "te", "exe": "ee", "bxb": "bb"}
ERROR = re.compile(r"sig(ma)?|σ|err(ors?)?(up|down|lo|hi|plus|minus)?|std(dev)?|unc(ertainty)?|delta|δ|d[cdb]l")
SIDE = "lo(w|wer)?|hi(gh)?|up(per)?|down|plus|minus"  # of an asymmetric error

# The pieces of a formula such as l(l+1)C_l/2pi, in text that `_normal` has simplified.
_SYMBOL = rf"(?<![a-z])([cdn])_?\^?l(?:_?\^?(?:{SPECTRUM}))?(?![a-z])"
_FACTOR = r"\(2?l\+1\)|\(l\^2\+l\)|(?<![a-z_])l(?:\^\d|(?= ?\(l\+1\))|(?= [cn]_?l\b)(?<=\) l))"
_PI = r"/ ?\(? ?(\d?)\.?0? ?pi\)?"
_PIECE = rf"(?:{_FACTOR}|(?:1 ?)?{_PI}|{_SYMBOL}|(?<![a-z])(?:{SPECTRUM})(?![a-z]))"
FORMULA = re.compile(rf"(?:(?:sqrt|√) ?)?[(\[ ]{{0,4}}{_PIECE}(?:[)\]\[( ]{{0,4}}{_PIECE}){{0,8}}")


def _normal(text: str) -> str:
    """Simplify text so that the ways of writing one formula, in LaTeX, code or Unicode, come out alike."""
    text = text.lower().replace("\\frac", "frac ")
    text = re.sub(r"\\(left|right|mathrm|mathcal|rm|,)|[\\{}$]|np\.", "", text)  # markup
    text = text.replace("π", "pi").replace("**", "^").replace("²", "^2")
    text = re.sub(r"(?<![a-z])([cdn]?_?)(ell|ℓ)(?![a-z])", r"\1l", text)  # C_ell → c_l
    text = re.sub(r"\( ?(2? ?\*?) ?l ?\+ ?1\.?0? ?\)", lambda match: "(2l+1)" if "2" in match[1] else "(l+1)", text)
    text = re.sub(r"(?<![a-z_])l([cd]_?l)", r"l \1", text)  # lcl → l cl
    text = re.sub(r"\(l\+1\) ?[*×·]? ?l(?![a-z(])", "l(l+1)", text)
    text = re.sub(r"frac(.{0,20}?\)[^ ]{0,8}?) ?2 ?pi", r"\1/2pi", text).replace("/2/pi", "/2pi")
    return re.sub(r"[ *×·]+", " ", text)


def _form_of(formula: str) -> str | None:
    factors = "".join(re.findall(_FACTOR, formula))
    symbols = re.findall(_SYMBOL, formula)
    divisors = re.findall(_PI, formula)
    is_bare_symbol = not factors and not (divisors and symbols)
    if is_bare_symbol:
        if "d" in symbols:
            return "dl"
        return "cl" if "c" in symbols else None
    is_root = formula.startswith(("sqrt", "√"))
    return "dl" if factors in ("l(l+1)", "(l^2+l)") and divisors == ["2"] and not is_root else formula.strip()


def forms_in(text: str) -> set[str]:
    """Return "cl", "dl", or the formula itself if it is neither, for each that a text mentions."""
    forms = [_form_of(match[0]) for match in FORMULA.finditer(_normal(text))]
    return {form for form in forms if form}


def without_formulas(text: str) -> str:
    """Return a text in lower case, with a space for each formula and each name of a spectrum."""
    return FORMULA.sub(" ", _normal(text))


def spectra_in(text: str) -> list[str]:
    """Return the spectra that a text names in capitals, such as EE."""
    return list(dict.fromkeys(re.findall(rf"(?<![A-Za-z])({SPECTRUM.upper()})(?![a-z])", text)))


def plain_name(label: str) -> str:
    """Reduce a label to lower-case words joined by _, without its number, its unit, or a C_ℓ, D_ℓ or formula."""

    def spectra(match: re.Match[str]) -> str:
        return " ".join(["", *re.findall(rf"(?:(?<![a-z])|(?<=l))({SPECTRUM})(?![a-z])", match[0].lower()), ""])

    without_number = _normal(re.sub(r"^\d+:", "", label))
    text = FORMULA.sub(lambda match: spectra(match) if _form_of(match[0]) else match[0], without_number)
    words = re.findall(r"[^\W_]+", BRACKETED.sub(spectra, text))
    return "_".join(SYNONYMS.get(word, word) for word in words)


def error_of(label: str) -> str | None:
    """If a column holds errors, return the spectrum that its label names: "" if it names none."""
    words = re.sub(rf"^d({SPECTRUM})$", r"delta_\1", plain_name(label)).split("_")
    spectrum = "_".join(word for word in words if not ERROR.fullmatch(word) and not re.fullmatch(SIDE, word))
    if any(ERROR.fullmatch(word) for word in words) and re.fullmatch(f"({SPECTRUM})?", spectrum):
        return spectrum
    return None


def is_one_sided(label: str) -> bool:
    """Say whether a column of errors holds only the upper or only the lower ones."""
    return bool(re.search(rf"^[+-]|[+-]$|({SIDE})(\b|_)", label.lower()))
