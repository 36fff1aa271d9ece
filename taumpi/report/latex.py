"""Tables as LaTeX for a paper. They need no package, and take the rules of booktabs if that is loaded."""

import re
from collections.abc import Mapping, Sequence

LONGEST_LABEL = 60  # characters. A column with a longer cell holds prose, and is wrapped
RULES = "".join(rf"\providecommand{{\{rule}}}{{\hline}}" for rule in ("toprule", "midrule", "bottomrule"))
GREEK = {
    "τ": "tau", "ℓ": "ell", "σ": "sigma", "χ": "chi", "α": "alpha", "β": "beta", "µ": "mu", "μ": "mu", "ν": "nu",
    "θ": "theta", "λ": "lambda", "π": "pi", "Λ": "Lambda", "Σ": "Sigma", "Ψ": "Psi", "Ω": "Omega", "Δ": "Delta",
}  # fmt: skip
SIGNS = {"±": r"\pm", "×": r"\times", "−": "-", "·": r"\cdot", "≤": r"\leq", "≥": r"\geq", "°": r"^\circ", "′": "'"}
ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
        "–": "--",
        "⁻": "$^-$",
    }
    | {letter: rf"$\{name}$" for letter, name in GREEK.items()}
    | {sign: f"${command}$" for sign, command in SIGNS.items()}
    | {digit: f"$^{place}$" for place, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {digit: f"$_{place}$" for place, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
)
# Our own headings, as a paper would write them.
HEADINGS = {
    "mean τ": r"$\tau$",
    "mean r": "$r$",
    "r": "$r$",
    "z_re": r"$z_\mathrm{re}$",
    "χ²/dof": r"$\chi^2/\mathrm{dof}$",
    "σ(τ)": r"$\sigma(\tau)$",
    "σ(r)": r"$\sigma(r)$",
    "τ in": r"$\tau_\mathrm{in}$",
    "r in": r"$r_\mathrm{in}$",
    "trust": "verdict",
    "68% from": r"68\% interval",
}
# CAMB's names in a column of parameters.
PARAMETERS = {
    "tau": r"$\tau$",
    "logA": r"$\ln(10^{10} A_\mathrm{s})$",
    "As": r"$A_\mathrm{s}$",
    "clamp": r"$10^9 A_\mathrm{s} e^{-2\tau}$",
    "ombh2": r"$\Omega_\mathrm{b} h^2$",
    "omch2": r"$\Omega_\mathrm{c} h^2$",
    "omegam": r"$\Omega_\mathrm{m}$",
    "omk": r"$\Omega_K$",
    "theta_MC_100": r"$100\,\theta_\mathrm{MC}$",
    "ns": r"$n_\mathrm{s}$",
    "H0": "$H_0$",
    "sigma8": r"$\sigma_8$",
    "zrei": r"$z_\mathrm{re}$",
    "rdrag": r"$r_\mathrm{d}$",
    "mnu": r"$\sum m_\nu$",
    "r": "$r$",
    "w": "$w_0$",
    "wa": "$w_a$",
    "tau_15_30": r"$\tau(15, 30)$",
}
INTERVAL = "68% from", "to"  # the headings of its two ends, which share a cell as a value and its error do
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
# A value with its error, or a limit, at the start of a cell of text.
STATED_VALUE = re.compile(rf"(?:\({NUMBER} ± {NUMBER}\)e-?\d+|{NUMBER} ± {NUMBER}|[<>] {NUMBER})(?= |$)")


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it is."""
    return text.translate(ESCAPES)


def _mathematics(numbers: str) -> str:
    with_powers = re.sub(r"e([-+]?\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", numbers)
    return "$" + with_powers.replace("±", r"\pm").replace("%", r"\%").replace("inf", r"\infty") + "$"


def _cell(text: str, is_number: bool) -> str:
    if is_number:
        return _mathematics(text) if text else ""
    value = STATED_VALUE.match(text)
    return _mathematics(value[0]) + escaped(text[value.end() :]) if value else escaped(text)


def _row(
    headings: Sequence[str], cells: Sequence[str], is_number: Sequence[bool], error_places: Mapping[int, int]
) -> list[str]:
    """Return the LaTeX of one row's cells, with each error joined to its value."""
    row = []
    for place, text in enumerate(cells):
        error_place = error_places.get(place)
        if headings[place] == "parameter" and text in PARAMETERS:
            row.append(PARAMETERS[text])
        elif error_place is None or not text or not cells[error_place]:
            row.append(_cell(text, is_number[place]))
        elif headings[place] == INTERVAL[0]:
            row.append(_mathematics(f"[{text}, {cells[error_place]}]"))
        elif is_number[error_place]:
            row.append(_mathematics(f"{text} ± {cells[error_place]}"))
        else:
            row.append(f"{_cell(text, is_number[place])} ({escaped(cells[error_place])})")
    return row


def tabular(
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    is_number: Sequence[Sequence[bool]],
    error_places: Mapping[int, int],
) -> str:
    """Return a tabular. `is_number` tells each cell's kind, and `error_places` the column of a column's errors."""
    if INTERVAL[0] in headings:
        error_places = {**error_places, headings.index(INTERVAL[0]): headings.index(INTERVAL[1])}
    filled = [place for place in range(len(headings)) if any(row[place] for row in rows)]
    places = [place for place in filled if place not in error_places.values()]
    layout = ""
    for place in places:
        if any(len(row[place]) > LONGEST_LABEL for row in rows):
            layout += r"p{0.5\linewidth}"
        else:
            layout += "r" if any(kinds[place] for kinds in is_number) else "l"
    head = [HEADINGS.get(headings[place].strip()) or escaped(headings[place].strip()) for place in places]
    body = []
    for row, kinds in zip(rows, is_number, strict=True):
        cells = _row(headings, row, kinds, error_places)
        body.append([cells[place] for place in places])
    head_line, *body_lines = (" & ".join(cells) + r" \\" for cells in [head, *body])
    lines = [RULES, rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head_line, r"\midrule", *body_lines]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"]) + "\n"


def with_caption(table: str, title: str, caption: str) -> str:
    """Put a caption above a tabular, as a comment to be copied into the table's float."""
    text = " ".join(escaped(f"{title}. {caption}").split())
    return f"% \\caption{{{text}}}\n{table}"
