"""The genotypes of new people, in the columns and the code of a session.

As in a merge by plink, alleles are matched by name, and an unnamed one stands for whichever is
left. If they do not fit, the other strand is tried, as with plink --flip.
"""

import re
import warnings
from collections import Counter, defaultdict
from enum import IntEnum

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import CODING
from streamcss_adapters.files.genotypes.calls import THIRD_ALLELE, long_name, short_name
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import UNNAMED, Matrix, Snp

FOREIGN = np.inf  # in place of a call with an allele that the session does not have
_ANY_OTHER = ("<NON_REF>", "<*>", "<X>")  # a gVCF's words for an allele that was not seen
# 25 is the part of X that pairs with Y.
_PLINK_CHROMOSOMES = {"23": "X", "24": "Y", "25": "X", "XY": "X", "26": "MT", "M": "MT"}
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_BASES = {*_COMPLEMENT}


class Kind(IntEnum):
    """How a record's alleles fit those of the session. The best fit comes first."""

    SAME = 0
    ONE_NAMED = 1  # one of the two files names a single allele, and nothing speaks against it
    FLIPPED = 2
    PERHAPS_FLIPPED = 3  # or it has a third allele
    ONE_SHARED = 4
    NONE = 5


# The kind, and whether it would fit as well on the other strand, with another result.
Fit = tuple[Kind, bool]
_TURNED = {Kind.FLIPPED, Kind.PERHAPS_FLIPPED}


def _named(*alleles: str) -> set[str]:
    return {allele.upper() for allele in alleles}.difference(UNNAMED, _ANY_OTHER)


def _fit(new: Snp, known: Snp) -> Fit:
    ours = _named(known.counted, known.other)
    theirs = _named(new.counted, new.other, *(new.further if len(ours) == 2 else ()))
    # The insertion C to CA and the deletion CA to C have the same two alleles, but not REF.
    has_same_id = new.has_id and new.id == known.id  # then plink may have swapped them
    both_tell = new.other_is_ref and known.other_is_ref and not has_same_id
    if not ours or not theirs or (both_tell and len(new.other) != len(known.other)):
        return Kind.NONE, False
    if len(new.other) == 1 and ours <= _BASES and len(theirs & _BASES) > 1:
        theirs &= _BASES  # a * or an insertion beside the bases has no strand to show
    both = ours | theirs
    flipped = set(map(_COMPLEMENT.get, theirs)) if both <= _BASES else set()
    if len(ours) == 2 and ours <= theirs:
        return Kind.SAME, ours <= flipped
    if len(both) <= 2:
        # A VCF writes a site without a variant as its first base, which is also a deletion's ALT.
        ref, longer = new.other.upper(), _named(known.other) if known.other_is_ref else ours
        may_be_deleted = any(allele.startswith(ref) for allele in longer - {ref})
        if new.other_is_ref and len(theirs) == 1 and may_be_deleted:
            return Kind.NONE, False
        # If both files name the same base and no other, it may yet be an A/T or C/G SNP.
        return Kind.ONE_NAMED, both <= {*"AT"} or both <= {*"CG"}
    if flipped and (ours <= flipped or flipped <= ours):
        return Kind.FLIPPED if len(theirs) == len(ours) else Kind.PERHAPS_FLIPPED, False
    return (Kind.ONE_SHARED, True) if flipped and ours & theirs else (Kind.NONE, False)


def _recoded(values: Floats, new: Snp, known: Snp, kind: Kind) -> Floats:
    """`values` are in the new file's own code."""

    def spelt(allele: str) -> str:
        allele = "" if allele in UNNAMED else allele.upper()
        return _COMPLEMENT.get(allele, allele) if kind in _TURNED else allele

    pair = spelt(new.counted), spelt(new.other)
    sides = (known.counted, known.sign), (known.other, -known.sign)
    codes = {allele.upper(): code for allele, code in sides if _named(allele)}
    if len(codes) == 1:  # the session's unnamed allele is the one that is left
        ((name, code),) = codes.items()
        codes |= dict.fromkeys(_named(*pair) - {name}, -code)
    if "" in pair and max(pair) in codes:  # and so is the file's
        codes[""] = -codes[max(pair)]

    copies: Floats = 1 + new.sign * values.astype(float)  # of the counted allele
    result = 0 * copies  # NaN where there is no call
    for allele, count in zip(pair, (copies, 2 - copies), strict=True):
        result += count * codes[allele] / 2 if allele in codes else np.where(count > 0, FOREIGN, 0)
    for person, call in new.further_calls:
        result[person] = sum(codes.get(spelt(allele), FOREIGN) for allele in call) / 2
    return result


# What is said of some SNPs. The first two are notes, and the others warnings.
_FLIPPED = "turned to the session's strand: the {}"
_AS_WRITTEN = "taken to be on the session's strand, though the alleles cannot show it: the {}"
_AMBIGUOUS = (
    "the alleles do not show the strand of the {}, so those calls count as missing; to use them, "
    "put the whole file on the session's strand, as with plink --flip"
)
_OTHER_ALLELES = "the alleles of the {} cannot be matched, so those calls count as missing"
_FOREIGN = "calls with an allele that the session does not have count as missing, at the {}"
_DISAGREE = "the file has several records of the {}; calls that disagree count as missing"
_UNCHECKED = (
    "the session does not have the alleles of the {}, so a genotype gets the wrong sign if this "
    "file names one allele only, another ALT, or the other strand. To store them, run "
    "streamcss resume SESSION --source FILE with the genotype file that the SNPs were chosen from"
)


def matched(new: Matrix, labels: list[str], known: dict[str, Snp]) -> Matrix:
    """As wide as the session's `labels`, of which `known` has those whose alleles were stored."""
    snps, names = new.snps or [], new.col_labels or []
    if not (found := _records_of(labels, known, snps, names)):
        raise FormatError(f"the session has none of its {listing(list(map(repr, names)), 'SNP')}")
    used = {j for records in found.values() for j in records}
    fits = _keep_best(found, known, snps, names)
    # SNPs whose alleles do show the strand vouch for the rest.
    shown = {kind for kind, either_strand in fits.values() if not either_strand}
    cells = np.full((len(new.data), len(labels)), np.nan)
    remarks = defaultdict(list)
    for column, label in enumerate(labels):
        if not (records := found.get(label)):
            continue
        if label in known:
            snp, (kind, either_strand) = known[label], fits[label]
            if remark := _remark(kind, either_strand, shown):
                here = _alleles(snps[records[0]])
                remarks[remark].append(f"{label!r} ({here}, in the session {_alleles(snp)})")
            if remark in (_AMBIGUOUS, _OTHER_ALLELES):
                continue
            calls = [_recoded(new.data[:, j], snps[j], snp, kind) for j in records]
        else:
            remarks[_UNCHECKED].append(repr(label))
            calls = new.data.T[records]
        low, high = np.fmin.reduce(calls), np.fmax.reduce(calls)
        is_lost = (high == FOREIGN) | (low < high)
        cells[:, column] = np.where(is_lost, np.nan, low)
        if is_lost.any():
            remarks[_FOREIGN if FOREIGN in high else _DISAGREE].append(repr(label))

    notes = [note for note in new.notes if note != CODING and not note.endswith(THIRD_ALLELE)]
    if not known:  # the session's matrix may be a table in another code
        notes.append(CODING)
    if unknown := [repr(name) for j, name in enumerate(names) if j not in used]:
        notes.append(f"left out the {listing(unknown, 'SNP')}, which the session does not have")
    for remark, which in remarks.items():
        words = remark.format(listing(which, "SNP"))
        if remark in (_FLIPPED, _AS_WRITTEN):
            notes.append(words)
        else:
            warnings.warn(words, stacklevel=2)
    if remarks and np.isnan(cells).all():
        raise FormatError("none of its calls can be matched to the session's alleles")
    return Matrix(cells, new.row_labels, list(found), notes)


def _keys(label: str, snp: Snp | None) -> set[str]:
    """A SNP's label depends on what else is in its file, so each of its names is tried."""
    names = (label, short_name(snp), long_name(snp)) if snp else (label,)
    return {re.sub(r"^\w+(?=:)", lambda found: _chromosome(found[0]), name) for name in names}


def _chromosome(name: str) -> str:
    name = name.upper().removeprefix("CHR")
    return _PLINK_CHROMOSOMES.get(name, name)


def _are_apart(new: Snp, known: Snp) -> bool:
    is_on_other = _chromosome(new.chromosome) != _chromosome(known.chromosome)
    return is_on_other or new.position != known.position


def _records_of(
    labels: list[str], known: dict[str, Snp], snps: list[Snp], names: list[str]
) -> dict[str, list[int]]:
    """For each of the session's SNPs, the new file's records of that name, if there are any."""
    index, found = defaultdict(list), {}
    for j, name in enumerate(names):
        for key in _keys(name, snps[j]):
            index[key].append(j)
    for label in labels:
        ours = known.get(label)
        records = sorted({j for key in _keys(label, ours) for j in index[key]})
        if ours and ours.has_id and label != ours.id:  # the id was repeated, so it is not enough
            records = [j for j in records if names[j] == label or not _are_apart(snps[j], ours)]
        if records:
            found[label] = records
    return found


def _keep_best(
    found: dict[str, list[int]], known: dict[str, Snp], snps: list[Snp], names: list[str]
) -> dict[str, Fit]:
    """Leaves each SNP with those of its records that fit best, and says how they fit."""
    fits, uses = {}, Counter(map(long_name, known.values()))
    for label in found.keys() & known:
        ours = known[label]
        ranks = {
            j: (
                _fit(snps[j], ours),
                _are_apart(snps[j], ours),
                # Only REF tells an insertion from the deletion with the same two alleles.
                len(snps[j].other) != len(ours.other),
                # Records that are alike in both files are paired in their order.
                uses[long_name(ours)] > 1 and names[j] != label,
            )
            for j in found[label]
        }
        best = min(ranks.values())
        fits[label], found[label] = best[0], [j for j in ranks if ranks[j] == best]
    # A record of one variant at a split site says nothing of the site's other variants.
    whole = {label for label in fits if fits[label][0] in (Kind.SAME, Kind.FLIPPED)}
    taken = {j for label in whole for j in found[label]}
    for label in fits.keys() - whole:
        if taken.issuperset(found[label]):
            del fits[label]
            found[label] = []
    return fits


def _remark(kind: Kind, either_strand: bool, shown: set[Kind]) -> str | None:
    """`shown` are the ways in which the file's SNPs fit."""
    if kind == Kind.NONE:
        return _OTHER_ALLELES
    if kind in _TURNED:
        is_turned = Kind.FLIPPED in shown or not shown & {Kind.SAME, Kind.ONE_NAMED}
        return _FLIPPED if is_turned else _AMBIGUOUS
    if either_strand:
        return _AMBIGUOUS if shown & _TURNED else _AS_WRITTEN
    return None


def _alleles(snp: Snp) -> str:
    return "/".join(f"{allele or '?':.12}" for allele in (snp.other, snp.counted, *snp.further))
