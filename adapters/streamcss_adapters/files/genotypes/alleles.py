"""How a SNP's alleles in a new file fit those in a session, and its calls in the session's code.

As in a merge by plink, alleles are matched by name, and an unnamed one stands for whichever is
left. If they do not fit, the other strand is tried, as with plink --flip.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.snp import UNNAMED, Snp

FOREIGN = np.inf  # in place of a call with an allele that the session does not have
_ANY_OTHER = ("<NON_REF>", "<*>", "<X>")  # a gVCF's words for an allele that was not seen
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}


class Kind(IntEnum):
    """The best fit comes first."""

    SAME = 0
    ONE_NAMED = 1  # one of the two files names a single allele, and nothing speaks against it
    FLIPPED = 2
    PERHAPS_FLIPPED = 3  # or it has a third allele
    ONE_SHARED = 4
    NONE = 5


class Fit(NamedTuple):
    kind: Kind
    either_strand: bool = False  # it would fit as well on the other one, with another result


def _named(*alleles: str) -> set[str]:
    return {allele.upper() for allele in alleles}.difference(UNNAMED, _ANY_OTHER)


def fit_of(new: Snp, known: Snp) -> Fit:
    ours = _named(known.counted, known.other)
    theirs = _named(new.counted, new.other, *(new.further if len(ours) == 2 else ()))
    if not ours or not theirs or _is_other_indel(new, known):
        return Fit(Kind.NONE)
    both = ours | theirs
    bases = both <= _COMPLEMENT.keys()
    flipped = {_COMPLEMENT[allele] for allele in theirs} if bases else set()
    if len(ours) == 2 and ours <= theirs:
        return Fit(Kind.SAME, ours <= flipped)
    if len(both) <= 2:
        if new.other_is_ref and len(theirs) == 1 and _may_be_a_deletion(new.other.upper(), known):
            return Fit(Kind.NONE)
        # If both files name the same base and no other, it may yet be an A/T or C/G SNP.
        return Fit(Kind.ONE_NAMED, both <= {"A", "T"} or both <= {"C", "G"})
    if bases and (ours <= flipped or flipped <= ours):
        return Fit(Kind.FLIPPED if len(theirs) == len(ours) else Kind.PERHAPS_FLIPPED)
    return Fit(Kind.ONE_SHARED, True) if bases and ours & theirs else Fit(Kind.NONE)


def _is_other_indel(new: Snp, known: Snp) -> bool:
    """The insertion C to CA and the deletion CA to C have the same two alleles, but not REF."""
    has_same_id = new.has_id and new.id == known.id  # then plink may have swapped them
    both_tell = new.other_is_ref and known.other_is_ref and not has_same_id
    return both_tell and len(new.other) != len(known.other)


def _may_be_a_deletion(ref: str, known: Snp) -> bool:
    """A VCF writes a site without a variant as its first base, which is also a deletion's ALT."""
    longer = (known.other,) if known.other_is_ref else (known.other, known.counted)
    return any(allele != ref and allele.startswith(ref) for allele in _named(*longer))


def recoded(values: Floats, new: Snp, known: Snp, kind: Kind) -> Floats:
    """`values` are in the new file's own code."""
    flip = _COMPLEMENT if kind in (Kind.FLIPPED, Kind.PERHAPS_FLIPPED) else {}

    def spelt(allele: str) -> str:
        allele = "" if allele in UNNAMED else allele.upper()
        return flip.get(allele, allele)

    pair = spelt(new.counted), spelt(new.other)
    sides = (known.counted, known.sign), (known.other, -known.sign)
    codes = {allele.upper(): code for allele, code in sides if _named(allele)}
    if len(codes) == 1:  # the session's unnamed allele is the one that is left
        ((name, code),) = codes.items()
        codes |= dict.fromkeys(_named(*pair) - {name}, -code)
    if "" in pair and max(pair) in codes:  # and so is the file's
        codes[""] = -codes[max(pair)]

    copies = 1 + new.sign * values.astype(float)  # of the counted allele
    result = copies * codes.get(pair[0], 0) / 2 + (2 - copies) * codes.get(pair[1], 0) / 2
    for allele, count in zip(pair, (copies, 2 - copies), strict=True):
        if allele not in codes:
            result[count > 0] = FOREIGN
    for person, call in new.further_calls:
        result[person] = sum(codes.get(spelt(allele), FOREIGN) for allele in call) / 2
    return np.asarray(result + 0.0)
