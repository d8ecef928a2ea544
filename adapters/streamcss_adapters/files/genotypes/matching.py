"""The genotypes of new people, in the columns and the code of a session.

As in a merge by plink, alleles are matched by name, and an unnamed one stands for whichever is
left. If they do not fit, the other strand is tried, as with plink --flip.
"""

import re
import warnings
from collections import Counter, defaultdict
from enum import IntEnum
from typing import NamedTuple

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
    if len(new.other) == 1 and ours <= _COMPLEMENT.keys() and len(theirs & _COMPLEMENT.keys()) > 1:
        theirs &= _COMPLEMENT.keys()  # a * or an insertion beside the bases has no strand to show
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


class _Match(NamedTuple):
    fit: Fit
    records: list[int]  # of the new file; several if they fit equally well


def matched(new: Matrix, labels: list[str], known: dict[str, Snp]) -> Matrix:
    """As wide as the session's `labels`, of which `known` has those whose alleles were stored."""
    snps, names = new.snps or [], new.col_labels or []
    found = _records_of(labels, known, snps, names)
    if not found:
        raise FormatError(f"the session has none of its {listing(list(map(repr, names)), 'SNP')}")
    matches = _best_matches({label: found[label] for label in found if label in known}, known, new)
    # SNPs whose alleles do show the strand vouch for the rest.
    kinds = {match.fit.kind for match in matches.values() if not match.fit.either_strand}
    cells = np.full((len(new.data), len(labels)), np.nan)
    remarks: dict[str, list[str]] = defaultdict(list)
    for column, label in enumerate(labels):
        if label in matches:
            (fit, records), snp = matches[label], known[label]
            remark = _remark(fit, kinds)
            if remark:
                here = _alleles(snps[records[0]])
                remarks[remark].append(f"{label!r} ({here}, in the session {_alleles(snp)})")
            if remark in (_AMBIGUOUS, _OTHER_ALLELES):
                continue
            calls = [recoded(new.data[:, j], snps[j], snp, fit.kind) for j in records]
        elif label in found and label not in known:
            remarks[_UNCHECKED].append(repr(label))
            calls = [new.data[:, j] for j in found[label]]
        else:
            continue
        cells[:, column], trouble = _agreed(calls)
        if trouble:
            remarks[trouble].append(repr(label))

    notes = [note for note in new.notes if note != CODING and not note.endswith(THIRD_ALLELE)]
    notes += [CODING] * (not known)  # the session's matrix may be a table in another code
    used = {j for records in found.values() for j in records}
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


def _records_of(
    labels: list[str], known: dict[str, Snp], snps: list[Snp], names: list[str]
) -> dict[str, list[int]]:
    """For each of the session's SNPs, the new file's records of that name, if there are any."""
    index = defaultdict(list)
    for j, (name, snp) in enumerate(zip(names, snps, strict=True)):
        for key in _keys(name, snp):
            index[key].append(j)
    found = {}
    for label in labels:
        ours = known.get(label)
        records = sorted({j for key in _keys(label, ours) for j in index.get(key, ())})
        if ours and ours.has_id and label != ours.id:  # the id was repeated, so it is not enough
            records = [j for j in records if names[j] == label or _place(snps[j]) == _place(ours)]
        if records:
            found[label] = records
    return found


def _place(snp: Snp) -> tuple[str, int]:
    return _chromosome(snp.chromosome), snp.position


def _best_matches(
    found: dict[str, list[int]], known: dict[str, Snp], new: Matrix
) -> dict[str, _Match]:
    snps, names, matches = new.snps or [], new.col_labels or [], {}
    twins = {name for name, count in Counter(map(long_name, known.values())).items() if count > 1}
    for label, records in found.items():
        ours = known[label]
        ranks = {
            j: (
                fit_of(snps[j], ours),
                _place(snps[j]) != _place(ours),
                # Only REF tells an insertion from the deletion with the same two alleles.
                len(snps[j].other) != len(ours.other),
                # Records that are alike in both files are paired in their order.
                long_name(ours) in twins and names[j] != label,
            )
            for j in records
        }
        best = min(ranks.values())
        matches[label] = _Match(best[0], [j for j in records if ranks[j] == best])
    # A record of one variant at a split site says nothing of the site's other variants.
    whole = (Kind.SAME, Kind.FLIPPED)
    taken = {j for fit, records in matches.values() if fit.kind in whole for j in records}
    return {
        label: match
        for label, match in matches.items()
        if match.fit.kind in whole or not taken.issuperset(match.records)
    }


def _remark(fit: Fit, kinds: set[Kind]) -> str | None:
    """`kinds` are the ways in which the file's SNPs fit."""
    if fit.kind == Kind.NONE:
        return _OTHER_ALLELES
    if fit.kind in (Kind.FLIPPED, Kind.PERHAPS_FLIPPED):
        turned = Kind.FLIPPED in kinds or not kinds & {Kind.SAME, Kind.ONE_NAMED}
        return _FLIPPED if turned else _AMBIGUOUS
    if fit.either_strand:
        return _AMBIGUOUS if kinds & {Kind.FLIPPED, Kind.PERHAPS_FLIPPED} else _AS_WRITTEN
    return None


def _agreed(calls: list[Floats]) -> tuple[Floats, str | None]:
    """One call for each person from all the records of a SNP, and why some are missing."""
    low, high = np.fmin.reduce(calls), np.fmax.reduce(calls)
    foreign, differ = high == FOREIGN, low < high
    trouble = _FOREIGN if foreign.any() else _DISAGREE if differ.any() else None
    return np.where(foreign | differ, np.nan, low), trouble


def _alleles(snp: Snp) -> str:
    return "/".join(f"{allele or '?':.12}" for allele in (snp.other, snp.counted, *snp.further))
