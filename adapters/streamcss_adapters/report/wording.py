"""The user's own words for a study.

A singular noun always follows a word such as "new" or "each", so "a" or "an" is never in doubt. No
sentence starts with one, since "mRNA" must not get a capital.
"""

import re
from typing import NamedTuple

_ENDINGS = [  # the first that fits makes the plural
    (r"(species|series)$", r"\1"),
    (r"sis$", "ses"),
    (r"(s|x|z|ch|sh)$", r"\1es"),
    (r"([^aeiou])y$", r"\1ies"),
    (r"$", "s"),
]


class Noun(NamedTuple):
    one: str
    many: str

    @classmethod
    def of(cls, text: str) -> "Noun":
        """From "kinase", or with a plural of its own "serum,sera"."""
        one, _, many = (part.strip() for part in text.partition(","))
        plurals = (re.sub(end, new, one) for end, new in _ENDINGS if re.search(end, one))
        return cls(one, many or next(plurals))

    def counted(self, count: int) -> str:
        return f"{count:,} {self.one if count == 1 else self.many}"


class Wording(NamedTuple):
    title: str
    row: Noun
    column: Noun
    unit: str

    @classmethod
    def of(cls, stored: dict[str, object]) -> "Wording":
        words = {name: text for name, text in stored.items() if isinstance(text, str)}
        row, column = (Noun.of(words.get(f"{side}_noun") or side) for side in ("row", "column"))
        return cls(words.get("title", ""), row, column, words.get("unit", ""))

    def in_unit(self) -> str:
        return f", in {self.unit}" if self.unit else ""

    def quantity(self, number: str) -> str:
        space = "" if self.unit.startswith("%") else " "
        return f"{number}{space}{self.unit}".strip()

    def reworded(self, advice: str) -> str:
        """Of an outlook. To a biologist, "more cells" means something else."""
        words = advice.lower().replace(" are likely", " is likely")
        words = words.replace("more cells", "measuring more of the table")
        words = words.replace("more columns", f"choosing more {self.column.many}")
        return words[0].upper() + words[1:]
