"""A name of its own for every SNP, also where ids are missing or repeated."""

from collections import Counter

from streamcss_adapters.files.snp import UNNAMED, Snp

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
