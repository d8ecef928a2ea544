"""Genotypes to choose tags from: a genotype file, or a table of people by SNPs."""

import re
import shutil
import tempfile
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import CODING, holds_genotypes
from streamcss_adapters.files.matrix import Matrix, Snp, first_duplicate
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix
from streamcss_adapters.files.text import reading


class Genotypes(NamedTuple):
    values: Floats  # people × SNPs
    ids: list[str]
    snps: list[Snp]
    notes: list[str]

    def stretches(self) -> list[range]:
        """The SNPs of each chromosome."""
        runs = groupby(snp.chromosome for snp in self.snps)
        ends = np.cumsum([len(list(run)) for _, run in runs]).tolist()
        return list(map(range, [0, *ends[:-1]], ends))


def read_genotypes(path: Path, options: ReadOptions) -> Genotypes:
    if path.is_fifo():  # a pipe can be read only once, and its format is told from a first look
        with tempfile.TemporaryDirectory() as folder:
            with path.open("rb") as pipe, (copy := Path(folder, path.name)).open("wb") as file:
                shutil.copyfileobj(pipe, file)
            return read_genotypes(copy, options)
    if is_genotype_file := holds_genotypes(path):
        with reading(path):
            options.refuse_all_but("a genotype file", "encoding")
    # Equal ids get a message of their own, since plink would not know an id with a number.
    numbered = options.number_duplicates or is_genotype_file or is_table(path)
    # The tags go to plink, so a split record counts its ALT against all else, as plink does.
    options = replace(options, number_duplicates=numbered, is_settled=is_genotype_file)
    matrix = read_matrix(path, options)
    if matrix.snps and matrix.col_labels:
        notes = [note for note in matrix.notes if note != CODING]
        genotypes = Genotypes(matrix.data, matrix.col_labels, matrix.snps, notes)
    else:
        with reading(path):
            genotypes = _from_table(matrix)
    for name in genotypes.ids:
        if " " in name or not (name and name.isprintable()):
            raise FormatError(f"{path}: the SNP id {name!r} would not be one word in plink's list")
    return genotypes


def _from_table(matrix: Matrix) -> Genotypes:
    if matrix.col_labels is None:
        raise FormatError("it is not HapMap, VCF or PLINK, and as a table it has no header of ids")
    ids = [re.sub(r" \(\d+\)$", "", label) for label in matrix.col_labels]
    if pair := first_duplicate(ids):
        raise FormatError(
            f"SNPs {pair[0] + 1} and {pair[1] + 1} share the id {ids[pair[0]]!r}, so a list of "
            "ids could not tell them apart; rename or remove one"
        )
    values = np.asarray(matrix.data, dtype=np.float32)
    codes = set(np.unique(values[~np.isnan(values)]).tolist())
    if 2 in codes and codes <= {0, 1, 2}:
        values = values - 1
        matrix.notes.append("allele counts 0, 1, 2 were coded as -1, 0, 1")
    elif not codes <= {-1, 0, 1}:
        shown = ", ".join(f"{code:g}" for code in sorted(codes)[:6])
        odd = min(codes - {0, 1, 2}, codes - {-1, 0, 1}, key=len)
        advice = f"; if {min(odd):g} marks a missing call, say --missing={min(odd):g}"
        raise FormatError(
            f"genotypes are -1, 0, 1 or 0, 1, 2, but it has {shown}{advice * (len(odd) == 1)}"
        )
    matrix.notes.append("a table has no positions, so it counts as one chromosome, in order")
    snps = [Snp(name, "", 0, "", "") for name in matrix.col_labels]
    return Genotypes(values, matrix.col_labels, snps, matrix.notes)
