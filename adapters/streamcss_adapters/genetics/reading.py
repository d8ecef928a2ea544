"""Genotypes from HapMap text, PLINK's binary format, or a table of people by SNPs."""

import re
from pathlib import Path

import numpy as np

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix, reading
from streamcss_adapters.files.text import decode, read_bytes
from streamcss_adapters.genetics.genotypes import Genotypes
from streamcss_adapters.genetics.hapmap import is_header, parse_hapmap

MAX_GENOTYPES = 500_000_000
PLINK_SUFFIXES = (".bed", ".bim", ".fam")
_MAX_TEXT = 2**30


def read_genotypes(path: Path, options: ReadOptions) -> Genotypes:
    with reading(path):
        if path.suffix.lower() in PLINK_SUFFIXES:
            options.refuse_all_but("PLINK data")
            return _read_plink(path.with_suffix(".bed"))
        if path.suffix.lower() not in (".xlsx", ".npy", ".npz"):
            notes: list[str] = []
            text = decode(read_bytes(path, _MAX_TEXT), options.encoding, notes)
            if (first := re.search(r"^[^#\s][^\r\n]*", text, re.MULTILINE)) and is_header(first[0]):
                options.refuse_all_but("HapMap text", "encoding")
                genotypes = parse_hapmap(text)
                genotypes.notes += notes
                return genotypes
    matrix = read_matrix(path, options)
    with reading(path):
        if matrix.col_labels is None:
            raise FormatError("it is not HapMap text, and as a table it has no header of SNP ids")
        values = np.asarray(matrix.data, dtype=np.float32)
        codes = set(np.unique(values[~np.isnan(values)]).tolist())
        if 2 in codes and codes <= {0, 1, 2}:
            values = values - 1
            matrix.notes.append("allele counts 0, 1, 2 were coded as -1, 0, 1")
        elif not codes <= {-1, 0, 1}:
            shown = ", ".join(f"{code:g}" for code in sorted(codes)[:6])
            raise FormatError(
                f"genotypes are -1, 0, 1 or 0, 1, 2, but it has {shown}; "
                "if one marks a missing call, say so with --missing"
            )
        matrix.notes.append("a table has no positions, so it counts as one chromosome, in order")
        return Genotypes(values, matrix.col_labels, [""] * values.shape[1], matrix.notes)


def _read_plink(path: Path) -> Genotypes:
    bed_reader = require("bed_reader", "plink")
    for suffix in PLINK_SUFFIXES:
        if not path.with_suffix(suffix).is_file():
            raise FormatError(f"{path.with_suffix(suffix).name} is missing")
    try:
        with bed_reader.open_bed(path, properties={"cm_position": None, "sex": None}) as bed:
            if bed.iid_count * bed.sid_count > MAX_GENOTYPES:
                raise ValueError(f"it has over {MAX_GENOTYPES:,} genotypes; split it by chromosome")
            values, positions = bed.read(dtype="float32"), bed.bp_position
            ids, chromosomes = bed.sid.tolist(), bed.chromosome.tolist()
    except (ValueError, IndexError) as error:
        raise FormatError(f"it cannot be read as PLINK data: {error}") from error
    np.subtract(1, values, out=values)  # from the count of the first allele
    return Genotypes(values, ids, chromosomes).by_position(positions)
