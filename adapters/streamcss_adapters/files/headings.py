"""What the words above a column say of it. They raise questions, and seldom settle one alone."""

import re
from collections.abc import Sequence

WORKLIST = ("row", "column", "value")
TOTAL = r"(sub)?totals?|sum|mean|average|avg|median|overall|gesamt|summe|mittelwert|moyenne"

_LABELS = re.compile(
    r"(?i:genes?|probes?|symbol|compound|drug|target|well|wavelength|(gene|probe)id|id_ref|<>"
    r"|index|row|sample|subject|patient|name|label|(.*[-_ .])?(id|barcode))|.*[a-z]I[Dd]"
)
# Above a list, these are headings too. In a table they may as well name a row.
_KINDS = re.compile(
    r"(?i)(new[_ ])?((row|col|column|label|name|id|target|species|gene|protein|kinase|enzyme|drug"
    r"|compound|inhibitor|chemical|element|analyte|metabolite|marker|snp|variant|assay|test|item"
    r"|question|task|model|sensor|station|site|plot|feature|variable|sample|subject|patient"
    r"|strain|cell[_ ]?line|tissue|condition|treatment|product|header|heading)s?[_ .]?){1,2}:?"
)
_NUMBERED = (
    r"(well|plate|batch|lot|serial|record|rec|replicate|rep|run|scan|sample|specimen|subject"
    r"|patient|participant|animal|case|row|line|col|column|order|slot|vial|tube|rack|site|station"
    r"|plot|block|accession|zip|injection|frame|cycle|seq|sequence|entry|obs)"
)
_ID = re.compile(
    r"(?i:(.*[-_ .])?(id|uid|barcode|position|code)|(gene|probe|sample)id|id[-_ .].*|barcode.*"
    rf"|{_NUMBERED}[-_ .]?(no|nr|num|number|index|idx|pos|code|order|#)?\.?"
    r"|#|nr\.?|number|index|idx|name|label|chr(om)?|pos|(chrom)?(start|end)|unnamed: 0)"
    r"|.*[a-z]I[Dd]|[Nn]o\.?"
)
_TIME = re.compile(r"(?i)(.*[_ .])?(time|timestamp|date|datetime|epoch|year)([_ ]*[(\[].*|_\w+)?")
_AMOUNTS = {"price": "price|cost", "weight": "weight"}
_NO_AMOUNT = re.compile(r"(?i)cost.?(cent(re|er)|code)|(mol|molecular|atomic|body)\W*_?weight")


def plain(cells: list[str]) -> list[str]:
    """As the headings of a worklist are compared."""
    return ["column" if cell.lower() == "col" else cell.lower() for cell in cells]


def heads_worklist(cells: list[str]) -> bool:
    return {*WORKLIST} <= {*plain(cells)}


def heads_labels(cell: str) -> bool:
    """Whether this is a word that stands above labels, rather than a label."""
    return bool(_LABELS.fullmatch(cell))


def heads_list(cell: str, labels: Sequence[object] = ()) -> bool:
    """Whether it names a kind of thing, or is the word that most of the `labels` start with."""
    stem = cell.casefold().removesuffix("s")
    starts = sum(str(label).casefold().startswith(stem) for label in labels if label != cell)
    is_stem = stem.isalpha() and len(stem) > 2 and starts > max(1, len(labels) / 2)
    return is_stem or heads_labels(cell) or bool(_KINDS.fullmatch(cell))


def heads_ids(cell: str) -> bool:
    """Whether whole numbers under it would say which or where, and not how much."""
    return bool(_ID.fullmatch(cell))


def heads_times(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell))


def heads_amounts(cell: str, noun: str = "") -> bool:
    """Whether it can stand above prices or weights; or above those that `noun` names."""
    words = _AMOUNTS.get(noun, "price|cost|weight|^value$")
    return bool(re.search(words, cell, re.I)) and not _NO_AMOUNT.search(cell)
