"""`streamcss tag-snps`."""

import argparse
import asyncio
import secrets
import sys
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

from streamcss import ArgumentError, DataWarning, Ledger, drive
from streamcss.algorithms.registry import DEFAULT_METHOD
from streamcss.arguments import optional_count, optional_number, real_number, whole_number
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import print_json, say
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.files.genotypes.calls import long_name, short_name
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.genetics import tagging, windows
from streamcss_adapters.genetics.cover import Goal, TagCover, planned_cover
from streamcss_adapters.genetics.coverage import Coverage
from streamcss_adapters.genetics.reading import Genotypes, read_genotypes
from streamcss_adapters.instruments.simulated import SimulatedMatrix

_ROUNDS = 3  # for greedy: each round is a batch at the genotyping lab
_PER_WINDOW = 10
_WINDOW_FLAGS = ("columns", "reference", "window_size", "variance")


class _Unsaid(str):
    """A default that can be told from the same word typed by the user."""


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "tag-snps", tag_snps)
    add, usual = parser.add_argument, Goal()
    add("file", type=Path, metavar="FILE", help="VCF, HapMap, PLINK, or a table of people by SNPs")
    add(
        "--objective",
        choices=["cover", "explain"],
        help="cover the most SNPs with single tags (default), or explain each window with its "
        "tags together; --method and its options imply explain",
    )
    add("--r2", type=float, default=usual.r2, help="at which a tag covers a SNP (%(default)s)")
    add(
        "--reach",
        type=int,
        default=usual.reach,
        metavar="SNPS",
        help="how far a tag may be from a SNP that it covers (%(default)s)",
    )
    add("--tags", type=int, metavar="N", help="the number of tags in all; needs no windows")
    add("--coverage", type=float, metavar="SHARE", help="stop at this share covered, such as 0.9")
    add("--columns", type=int, metavar="N", help=f"tags per window (default: {_PER_WINDOW})")
    add(
        "--budget",
        type=flags.budget,
        help="genotypes in all (default: the tags, and about 30%% of the rest)",
    )
    flags.add_method(parser, amounts=False)
    parser.set_defaults(method=_Unsaid(DEFAULT_METHOD))
    rule = parser.add_mutually_exclusive_group().add_argument
    rule("--reference", type=Path, metavar="PANEL", help="find the windows in these genotypes")
    rule("--window-size", type=int, metavar="SNPS", help="cut windows of a fixed size instead")
    add("--variance", type=float, help="that N components keep of a window (0.95)")
    add("-o", "--output", type=Path, metavar="LIST", help="default: stdout")
    add("--pairs", type=Path, metavar="TABLE", help="write which tag stands for which SNP")
    add_overwrite(parser)
    flags.add_json(parser)
    add_reading(parser)


def tag_snps(arguments: argparse.Namespace) -> None:
    """Choose tag SNPs that cover the others at an r2 threshold, as a list for plink --extract."""
    objective, goal = _objective(arguments), _goal(arguments)
    per_window = optional_count("--columns", arguments.columns) or _PER_WINDOW
    total = optional_count("--tags", arguments.tags)
    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    whole_number("--seed", seed, 0)
    _refuse_overwriting(arguments)
    genotypes = _read(arguments.file, read_options(arguments))
    values, ids, ledger = genotypes.values, genotypes.ids, Ledger()

    origin, cuts = None, list[range]()
    if _window_flag(arguments) or not (total or goal.coverage):
        origin, cuts = _windows(arguments, genotypes, per_window)
        total = sum(min(per_window, len(window)) for window in cuts)
    if objective == "cover":
        method, stretches = TagCover.method, genotypes.stretches()
        run = planned_cover(values.shape, total, stretches, goal, arguments.budget, seed)
        tags = sorted(asyncio.run(drive(run, SimulatedMatrix(values), ledger=ledger)).columns)
    else:
        method = str(arguments.method)
        defaults = {"max_rounds": _ROUNDS} if method == "greedy" else {}
        options = defaults | flags.method_options(arguments)
        job = tagging.Job(per_window, arguments.budget, method, seed, options)
        tags = _explaining_tags(genotypes, cuts, job, ledger)

    coverage = Coverage(genotypes, goal.r2, goal.reach)
    names, tagged = [ids[tag] for tag in tags], coverage.share(tags)
    at_random = coverage.share_at_random(len(tags), RandomSource(seed, "random tags"))
    if arguments.pairs is not None:
        with Output(arguments.pairs, arguments).open() as file:
            file.write("snp\ttag\tr2\n")
            for snp, tag, r2 in coverage.best_tags(tags):
                file.write(
                    ids[snp] + ("\tNA\tNA\n" if tag is None else f"\t{ids[tag]}\t{r2:.4f}\n")
                )
    if arguments.output is not None:
        with Output(arguments.output, arguments).open() as file:
            file.writelines(f"{name}\n" for name in names)
    if arguments.json:
        print_json(
            {
                "tags": names,
                "windows": [[ids[window[0]], ids[window[-1]]] for window in cuts],
                "windows_from": origin,
                "shape": values.shape,
                "cells_measured": ledger.sent,
                "tagged": tagged,
                "tagged_at_random": at_random,
                "r2": goal.r2,
                "objective": objective,
                "method": method,
                "seed": seed,
            }
        )
    elif arguments.output is None:
        sys.stdout.writelines(f"{name}\n" for name in names)
    where = f" in {len(cuts):,} windows" if cuts else ""
    say(
        f"{len(tags):,} tags{where}, from {ledger.sent:,} genotypes "
        f"({ledger.sent / values.size:.1%}); method {method}, seed {seed}."
    )
    say(
        f"Tagged at r2 >= {goal.r2:g}: {tagged:.1%} of the SNPs that vary "
        f"({at_random:.1%} by as many random tags)."
    )
    if renamed := [repr(ids[tag]) for tag in tags if _is_renamed(genotypes, tag)]:
        say(
            f"plink will not find the {listing(renamed, 'tag')}, since the file repeats the id "
            "or the record; give those SNPs ids of their own in the file."
        )
    if goal.coverage and tagged < goal.coverage:
        cause = "a larger --budget pays for more tags, and for a pilot that judges them better"
        if len(tags) == total:
            cause = f"allow more tags with {'--columns' if cuts else '--tags'}"
        say(f"That is short of the coverage of {goal.coverage:.1%}; {cause}.")


def _is_renamed(genotypes: Genotypes, tag: int) -> bool:
    """Whether it has a name that plink neither reads in the file nor makes."""
    snp, name = genotypes.snps[tag], genotypes.ids[tag]
    return name != short_name(snp) and (snp.has_id or name != long_name(snp))


def _objective(arguments: argparse.Namespace) -> str:
    """As said or implied. A flag that would have no effect is refused."""
    implied = not isinstance(arguments.method, _Unsaid) or flags.method_options(arguments)
    objective: str = arguments.objective or ("explain" if implied else "cover")
    if objective == "cover" and implied:
        raise ArgumentError("--method and its options do not apply to --objective cover")
    if objective == "explain" and (arguments.tags, arguments.coverage) != (None, None):
        raise ArgumentError(
            "--tags and --coverage do not apply to --objective explain, which --method and its "
            "options imply; it takes --columns tags per window"
        )
    if arguments.tags is not None and (flag := _window_flag(arguments)):
        raise ArgumentError(f"--tags and {flag} both decide the number of tags; give one of them")
    return objective


def _window_flag(arguments: argparse.Namespace) -> str | None:
    given = (name for name in _WINDOW_FLAGS if getattr(arguments, name) is not None)
    return next((f"--{name.replace('_', '-')}" for name in given), None)


def _goal(arguments: argparse.Namespace) -> Goal:
    return Goal(
        real_number("--r2", arguments.r2, 1),
        whole_number("--reach", arguments.reach),
        optional_number("--coverage", arguments.coverage, 1),
    )


def _refuse_overwriting(arguments: argparse.Namespace) -> None:
    outputs = [path for path in (arguments.output, arguments.pairs) if path]
    for output in outputs:
        Output(output, arguments).check()
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ArgumentError("--output and --pairs name the same file")


def _explaining_tags(
    genotypes: Genotypes, cuts: list[range], job: tagging.Job, ledger: Ledger
) -> list[int]:
    oracle = SimulatedMatrix(genotypes.values)
    with (
        tqdm(total=len(cuts), unit=" windows", leave=False, disable=None) as bar,
        warnings.catch_warnings(action="ignore", category=DataWarning),  # genotypes share a unit
    ):
        tags = asyncio.run(tagging.tag_windows(oracle, cuts, job, ledger, bar.update))
    return sorted(tag for chosen in tags for tag in chosen)


def _read(path: Path, options: ReadOptions) -> Genotypes:
    genotypes = read_genotypes(path, options)
    people, snps = genotypes.values.shape
    summary = (
        f"read {people:,} people x {snps:,} SNPs on {len(genotypes.stretches())} chromosomes, "
        f"{np.isnan(genotypes.values).sum():,} missing calls"
    )
    for line in (summary, *genotypes.notes):
        say(f"{path}: {line}")
    return genotypes


def _windows(
    arguments: argparse.Namespace, genotypes: Genotypes, per_window: int
) -> tuple[str, list[range]]:
    stretches = genotypes.stretches()
    if arguments.window_size is not None:
        size = whole_number("--window-size", arguments.window_size)
        return "fixed size", windows.fixed_windows(stretches, size)
    share = real_number("--variance", 0.95 if arguments.variance is None else arguments.variance, 1)
    if arguments.reference is None:
        origin, panel = "the data itself", genotypes.values
        say(
            "The windows come from the data itself, which reads every genotype, beyond the budget. "
            "To avoid that, give --reference or --window-size."
        )
    else:
        reference = _read(arguments.reference, read_options(arguments))
        origin, (panel, lacking) = "reference", windows.aligned_panel(genotypes, reference)
        if lacking:
            say(f"The reference lacks {lacking:,} SNPs, which join their neighbours' windows.")
    return origin, windows.variance_windows(panel, stretches, per_window, share)
