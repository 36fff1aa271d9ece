"""Whether a column of a table holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from taumpi.errors import UserError
from taumpi.files.headers import Reading
from taumpi.files.labels import forms_in

FORMS = {"cl": "C_ℓ", "dl": "D_ℓ"}
EXAMPLE = 'form = "Dl"'
# Free text with one of these may deny the factor of ℓ that it mentions, and so does not speak against a declared form.
DENIAL = re.compile(
    r"\b(not?|non|never|without|unlike|rather|instead|except|divided?|multiply|convert|obtain|get|removed?|omit\w*"
    r"|absent|exclud\w+|lacks?|lacking|missing|before|un(scaled|weighted|multiplied))\b|n't|!=|≠|w/o",
    re.IGNORECASE,
)


def forms_of(texts: Iterable[str]) -> set[str]:
    """Return the forms that any of these texts mentions."""
    return {form for text in texts for form in forms_in(text)}


@dataclass(frozen=True)
class FormEvidence:
    """All that a file says about the form of one column. A form is "cl", "dl", or a formula that is neither."""

    labelled: set[str]  # by the column's own label, or else by the other columns'
    in_any_label: set[str]
    stated: set[str]  # by lines that say nothing else
    free_text: list[str]

    def _speaking_against(self, form: str) -> set[str]:
        """Return the other forms that keep a declared one in doubt.

        Authors write C_ℓ for any spectrum, and then give its factor of ℓ in a remark. Nobody writes D_ℓ in that way.
        """
        mentioned = self.stated | forms_of(line for line in self.free_text if not DENIAL.search(line))
        if form == "cl":
            return mentioned - {"cl"} - self.in_any_label
        return mentioned - set(FORMS)

    def settle(self, reading: Reading, given: str | None) -> tuple[str, str] | None:
        """Return the form and where it is said, or None if nothing says it. The config's is `given`."""
        is_labelled = len(self.labelled) == 1
        declared = self.labelled if is_labelled else self.labelled | self.stated
        form = min(declared) if len(declared) == 1 and declared <= set(FORMS) else None
        if form and is_labelled and not self._speaking_against(form):
            if given not in (None, form):
                raise UserError(f"{reading.path} labels its columns {form.title()}, against `form`. Mend one.")
            return form, "label"
        if given and (form or not is_labelled):
            return given, "config"
        if form and not self._speaking_against(form):
            return form, "header"
        mentioned = declared | self.stated | forms_of(self.free_text)
        other = mentioned - set(FORMS)
        if other:
            raise UserError(
                f"{reading.path} speaks of {min(other)}, which is neither C_ℓ nor D_ℓ = ℓ(ℓ+1)C_ℓ/2π.\n"
                "Convert it. If the column holds one of those after all, say so with `form` and `columns`."
            )
        if mentioned:
            raise reading.ask("has remarks that could mean either C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π", EXAMPLE)
        return None
