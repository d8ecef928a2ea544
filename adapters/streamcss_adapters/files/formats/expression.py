"""Tables of gene expression: GCT, GEO series matrices, and featureCounts and HTSeq counts."""

import re

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_labels
from streamcss_adapters.files.lines import Declared, Line
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_FEATURE_COUNTS = ["geneid", "chr", "start", "end", "strand", "length"]
_OPENING = re.compile(r'\s*"?(#1\.[23]\s|!Series_|# Program:featureCounts|Geneid\tChr\t)')


def has_tabs_by_definition(text: str) -> bool:
    """Their annotations are full of commas and semicolons, which could pass for the delimiter."""
    return bool(_OPENING.match(text)) and "\t" in text


def declared_table(lines: list[Line], options: ReadOptions) -> Declared | None:
    return _gct(lines) or _geo(lines, options) or _feature_counts(lines) or _htseq(lines, options)


def _gct(lines: list[Line]) -> Declared | None:
    """Line 2 counts rows and samples, and in 1.3 also the annotations of each."""
    version = lines[0].cells[0]
    if version not in ("#1.2", "#1.3") or len(lines) < 3 or any(lines[0].cells[1:]):
        return None
    sizes = " ".join(lines[1].cells).split()
    if len(sizes) not in (2, 4) or not all(re.fullmatch(r"\d{1,12}", size) for size in sizes):
        return None
    n_rows, n_samples, of_rows, of_samples = [*map(int, sizes), int(version == "#1.2"), 0][:4]
    header, body = lines[2], lines[3 + of_samples :]
    found = len(body), max(header.end - 1 - of_rows, 0)
    if found != (n_rows, n_samples):
        raise FormatError(
            f"line {lines[1].number} of this GCT file declares {n_rows:,} rows and {n_samples:,} "
            f"samples, but it has {found[0]:,} and {found[1]:,}; it was cut short or edited"
        )
    return Declared(f"GCT {version[1:]}", header, body, True, range(1, 1 + of_rows))


def _geo(lines: list[Line], options: ReadOptions) -> Declared | None:
    firsts = [line.cells[0] for line in lines]
    if _BEGIN not in firsts:
        return None
    if _END not in firsts and not options.last_line:
        raise FormatError(f"this GEO series matrix has no line {_END}, so it was cut short")
    table = lines[firsts.index(_BEGIN) + 1 : firsts.index(_END) if _END in firsts else None]
    if len(table) < 2:
        raise FormatError(
            "this GEO series matrix describes its samples but holds no values; "
            "look for them among the supplementary files of the series"
        )
    return Declared("a GEO series matrix", table[0], table[1:])


def _feature_counts(lines: list[Line]) -> Declared | None:
    for at, header in enumerate(lines[:5]):
        if [cell.lower() for cell in header.cells[:6]] == _FEATURE_COUNTS:
            # Its option --extraAttributes puts further columns between Length and the counts.
            asked = re.search(r'--extraAttributes[" ]+([^" ]+)', ",".join(lines[0].cells))
            extra = asked[1].split(",") if asked else []
            body, stop = lines[at + 1 :], 6
            while stop < header.end and (
                header.cells[stop] in extra
                or not any(looks_numeric(line.cell(stop)) for line in body)
            ):
                stop += 1
            return Declared("featureCounts output", header, body, True, range(1, stop))
    return None


def _htseq(lines: list[Line], options: ReadOptions) -> Declared | None:
    """It has no header. Counts that were given one are an ordinary table."""
    first, last = lines[0].cells, lines[-1].cells
    if last[0] != "__alignment_not_unique" or options.header or len(first) != len(last):
        return None
    if not first[0] or heads_labels(first[0]) or not looks_numeric(first[-1]):
        return None
    attributes = [at for at, cell in enumerate(last) if at and not looks_numeric(cell)]
    return Declared("HTSeq counts", None, lines, True, attributes)
