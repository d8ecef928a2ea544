"""The genotypes of new people, in the columns and the code of a session."""

import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes.alleles import FOREIGN, Fit, Kind, fit_of, recoded
from streamcss_adapters.files.genotypes.calls import THIRD_ALLELE
from streamcss_adapters.files.genotypes.formats import CODING
from streamcss_adapters.files.genotypes.names import long_name, short_name
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.snp import Snp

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
    return {name.removeprefix("chr") if ":" in name else name for name in names}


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
    return snp.chromosome.removeprefix("chr"), snp.position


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
