"""The README of an exported folder. Its fixed text is in README.template."""

import json
import re
from collections.abc import Iterator, Mapping
from importlib import resources
from string import Template
from typing import Any

from taumpi.export.subject import Subject

PAPER = "de Belsunce, Gratton, Coulton and Efstathiou (2021), arXiv:2103.14378"
METHODS = {"simlow": "SimLow", "momento": "linear momento", "table": "a published table"}
CITATIONS = {
    "simlow": [f"{PAPER}, for the method."],
    "momento": [f"{PAPER}, for the method.", "Gratton (2017), arXiv:1708.08479, for the likelihood from moments."],
    "table": [
        "The paper that published the table. Planck 2018's is arXiv:1907.12875, and SRoll2's is arXiv:1908.09856."
    ],
}
VERDICTS = {
    "passed": "**Passed.** The maps passed every check that bears on this likelihood.",
    "unchecked": "**Unchecked.** No check has failed, but taumpi has not checked the maps behind this likelihood.",
    "failed": "**FAILED. Do not trust the τ of this likelihood.** It failed these checks:",
}


def _as_text(text: str) -> str:
    """Return a user's words on one line, with nothing in them that Markdown would take for markup."""
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def _dotted(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield a line for each setting, indented as Markdown's code is."""
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"    {prefix}{key} = {json.dumps(value, ensure_ascii=False)}"


def _description(about: Mapping[str, Any]) -> str:
    ell = about["multipoles"]
    gaps = sorted(set(range(ell[0], ell[-1])) - set(ell))
    left_out = f", without ℓ = {', '.join(map(str, gaps))}" if gaps else ""
    source = "" if about["method"] == "table" else f" of the maps {_as_text(about['pair'])}"
    text = f"This is {_as_text(about['likelihood'])}, a likelihood of the CMB's {', '.join(about['spectra'])}{source}"
    text += f" from ℓ = {ell[0]} to {ell[-1]}{left_out}. Its method is {METHODS[about['method']]}."
    if about["tau"]:
        text += f" With the settings below it gives {about['tau_in_words']}."
    if about["mock"]:
        text += "\n\n**It comes from MOCK data, and measures nothing.**"
    return text


def _verdict(about: Mapping[str, Any]) -> str:
    failures = [f"- {_as_text(name)}: {_as_text(message)}" for name, message in about["failures"].items()]
    return "\n".join([VERDICTS[about["trust"]], "", *failures]).strip()


def readme(subject: Subject) -> str:
    """Return the README, as Markdown."""
    about = subject.about
    requirements = subject.evaluator.requirements
    citations = [*CITATIONS[about["method"]], f"taumpi {about['taumpi_version']}, which wrote this folder."]
    if about["method"] != "table":
        citations.append("The papers of the maps or spectra that were analysed.")
    template = (resources.files("taumpi.export") / "README.template").read_text(encoding="utf-8")
    return Template(template).substitute(
        title=_as_text(about["title"] or about["likelihood"]),
        description=_description(about),
        verdict=_verdict(about),
        example="{" + ", ".join(f'"{name}": cl_{name}' for name in requirements) + "}",
        lmax=max(requirements.values()),
        settings="\n".join(_dotted(about["settings"])),
        citations="\n".join(f"- {citation}" for citation in citations),
    )
