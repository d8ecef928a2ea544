"""What all genotype formats share: their lines, the names of SNPs, and the code of the calls.

As in the paper, the code is −1 and 1 for the two homozygotes, 0 between, and NaN for no call. The
allele that comes first in the alphabet is −1. Files list the alleles in any order, and plink swaps
them by their frequency, so a file's own order would not carry over to a file of new people.
"""

import csv
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import permutations

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.matrix import UNNAMED, Matrix, Snp

_MOST_SPLIT = 50  # records of one site
NO_CALL = 3  # as a count of alleles in a byte
THIRD_ALLELE = "genotypes have a third allele, and count as missing"


def from_counts(counts: Floats, snps: list[Snp], people: list[str], notes: list[str]) -> Matrix:
    """`counts`, people × SNPs, has the copies of each counted allele. It is changed in place."""
    if not snps or not people:
        raise FormatError("it has no genotypes")
    ids = distinct_names(snps, notes)
    notes += counted_notes([(sum(len(snp.further_calls) for snp in snps), THIRD_ALLELE)])
    counts -= 1
    counts *= np.array([snp.sign for snp in snps], dtype=counts.dtype)
    counts += 0  # turns −0 into 0
    numbers: dict[str, int] = {}
    chromosomes = [numbers.setdefault(snp.chromosome, len(numbers)) for snp in snps]
    order = np.lexsort(([snp.position for snp in snps], chromosomes))
    if (np.diff(order) != 1).any():
        counts = counts[:, order]
        notes.append("the SNPs were out of order, and were sorted by position")
    return Matrix(counts, people, [ids[j] for j in order], notes, snps=[snps[j] for j in order])


def mask_split_sites(matrix: Matrix) -> None:
    """A record that was split from a site counts the site's other ALTs as REF. They are not."""
    sites, masked = defaultdict(list), []
    for j, snp in enumerate(matrix.snps or ()):
        if snp.position > 0:
            sites[snp.chromosome, snp.position].append((j, snp))
    for site in sites.values():
        for (j, snp), (k, rival) in permutations(site[:_MOST_SPLIT], 2):
            own, theirs = {snp.counted, snp.other}, {rival.counted, rival.other}
            third = theirs - own - set(UNNAMED)
            # plink does not say which allele is REF, and only among bases does that not matter.
            has_same_ref = (
                snp.other == rival.other if snp.other_is_ref else own | theirs <= {*"ACGT"}
            )
            if len(third) == len(own & theirs) == 1 and has_same_ref:
                without = -rival.sign if rival.counted in third else rival.sign
                masked.append((np.abs(matrix.data[:, k] - without) > 0.5, j))
    for is_carrier, j in masked:
        matrix.data[is_carrier, j] = np.nan
    words = (
        "genotypes have a third allele in another record of their site, so they count as missing"
    )
    matrix.notes += counted_notes([(sum(is_carrier.sum() for is_carrier, _ in masked), words)])


def unpacked(calls: bytearray, n_people: int) -> Floats:
    """People × SNPs, from one byte per call, SNP after SNP."""
    counts = np.frombuffer(calls, np.uint8).reshape(-1, max(n_people, 1))
    return np.where(counts == NO_CALL, np.float32("nan"), counts.astype(np.float32)).T


def carriers(
    row: list[str], pairs: dict[str, tuple[str, ...]]
) -> tuple[tuple[int, tuple[str, ...]], ...]:
    """The people who have one of these calls, with its alleles."""
    return tuple((i, pairs[call]) for i, call in enumerate(row) if call in pairs) if pairs else ()


def position(text: str, line: int) -> int:
    try:
        number = float(text)  # R writes 100000 as 1e+05
    except ValueError:
        number = np.nan
    if not (number.is_integer() and abs(number) < 2**53):
        raise FormatError(f"line {line}: the position {text!r} is not a whole number")
    return int(number)


def counted_notes(counts: Iterable[tuple[int, str]]) -> list[str]:
    return [f"{count:,} {what}" for count, what in counts if count]


Lines = Iterator[tuple[int, str]]  # the lines that are not blank, with their numbers
Split = Callable[[str], list[str]]


def splitter(header: str) -> Split:
    """The first separator is the file's, so a name may hold any of the others."""
    first = next((mark for mark in header.lstrip(" ") if mark in "\t,; "), " ")

    def split(line: str) -> list[str]:
        mark = first if first in line else " "
        if '"' in line:
            try:
                cells = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
            except csv.Error as error:
                raise FormatError(f"a quoted field cannot be read: {error}") from error
        elif mark == " ":
            return line.split()
        else:
            cells = line.split(mark)
        return [cell.strip() for cell in cells] if " " in line else cells

    return split


def trimmed(cells: list[str], width: int = 0) -> list[str]:
    """Without the empty cells at the end that go beyond `width`."""
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def records(
    lines: Lines, split: Split, names: list[str], fixed: int, noun: str = "people"
) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each line's number, its first `fixed` cells, and its genotypes. `names` are the header's."""
    for number, line in lines:
        cells = trimmed(split(line), len(names))
        if line.startswith("##") or not any(cells) or cells == names:  # files joined end to end
            continue
        if len(cells) != len(names):
            raise FormatError(
                f"line {number} does not have one genotype for each of the header's "
                f"{len(names) - fixed:,} {noun}"
            )
        yield number, cells[:fixed], cells[fixed:]


_LONGEST_ALLELE = 23  # in a name that plink makes


def short_name(snp: Snp) -> str:
    return snp.id if snp.has_id else f"{snp.chromosome}:{snp.position}"


def long_name(snp: Snp) -> str:
    """Without an id, it is what plink makes of the template @:#:$1:$2."""
    place = [snp.chromosome, str(snp.position)] if snp.chromosome else []
    pair = snp.counted, snp.other
    alleles = sorted("0" if one in UNNAMED else one[:_LONGEST_ALLELE] for one in pair)
    return ":".join([*[snp.id] * snp.has_id, *place, *alleles])


def distinct_names(snps: list[Snp], notes: list[str]) -> list[str]:
    names = list(map(short_name, snps))
    uses = Counter(names)
    unnamed = [j for j, snp in enumerate(snps) if not snp.has_id]
    repeated = [j for j, snp in enumerate(snps) if snp.has_id and uses[snp.id] > 1]
    # plink has one template for a file, so one shared position lengthens all of these names.
    crowded = any(uses[names[j]] > 1 for j in unnamed)
    for j in repeated + unnamed * crowded:
        names[j] = long_name(snps[j])
    if unnamed:
        form, template = (":allele:allele", "'@:#:$1:$2'") if crowded else ("", "@:#")
        notes.append(
            f"{len(unnamed):,} SNPs have no id, and were named chromosome:position{form}; "
            f"plink names them alike with --set-missing-var-ids {template}"
        )
    if repeated:
        first, more = repeated[0], len({snps[j].id for j in repeated}) - 1
        notes.append(
            f"{uses[snps[first].id]:,} SNPs share the id {snps[first].id!r}"
            + f", and {more:,} more ids are repeated" * bool(more)
            + f"; such SNPs got longer names, as in {names[first]!r}"
        )
    if numbered := _number_repeats(names):
        notes.append(f"SNPs that are alike even so were numbered, as in {numbered[0]!r}")
    return names


def _number_repeats(names: list[str]) -> list[str]:
    """In place, and without a space, which would end a name in a list. Returns the new names."""
    taken, seen, numbered = set(names), Counter[str](), []
    for j, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}#{seen[name]}" in taken:
                seen[name] += 1
            names[j] = f"{name}#{seen[name]}"
            numbered.append(names[j])
    return numbered
