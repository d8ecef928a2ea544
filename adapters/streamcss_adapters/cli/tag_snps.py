"""`streamcss tag-snps`."""

import asyncio
import secrets
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from streamcss import ArgumentError, DataWarning, Ledger, drive
from streamcss.algorithms.registry import DEFAULT_METHOD
from streamcss.arguments import optional_count, optional_number, real_number, whole_number
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters import SimulatedMatrix
from streamcss_adapters.cli.inputs import given, method_options, read_options, refuse
from streamcss_adapters.cli.output import print_json, progress_bar, say, say_about
from streamcss_adapters.cli.overwriting import Output, open_output
from streamcss_adapters.files.genotypes.calls import long_name, short_name
from streamcss_adapters.files.lines import listing
from streamcss_adapters.genetics import tagging, windows
from streamcss_adapters.genetics.cover import Goal, TagCover
from streamcss_adapters.genetics.coverage import Coverage
from streamcss_adapters.genetics.reading import Genotypes, read_genotypes

PER_WINDOW = 10
_WINDOW_FLAGS = "columns", "reference", "window_size", "variance"


def tag_snps(arguments: Namespace) -> None:
    """Choose tag SNPs that cover the others at an r2 threshold, as a list for plink --extract."""
    options = method_options(arguments)
    implied = "explain" if arguments.method or options else "cover"
    objective = arguments.objective or implied
    _check_flags(arguments, objective, implied)
    goal = Goal(
        real_number("--r2", arguments.r2, 1),
        whole_number("--reach", arguments.reach),
        optional_number("--coverage", arguments.coverage, 1),
    )
    per_window = optional_count("--columns", arguments.columns) or PER_WINDOW
    total = optional_count("--tags", arguments.tags)
    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    whole_number("--seed", seed, 0)
    genotypes, ledger = _read(arguments.file, arguments), Ledger()
    ids, oracle = genotypes.ids, SimulatedMatrix(genotypes.values)

    origin, cuts = None, list[range]()
    if given(arguments, *_WINDOW_FLAGS) or not (total or goal.coverage):
        origin, cuts = _windows(arguments, genotypes, per_window)
        total = sum(min(per_window, len(window)) for window in cuts)
    if objective == "cover":
        run = TagCover(oracle.shape, total, genotypes.stretches(), goal, arguments.budget, seed)
        method, tags = run.method, sorted(asyncio.run(drive(run, oracle, ledger=ledger)).columns)
    else:
        method = arguments.method or DEFAULT_METHOD
        if method == "greedy":  # each round is a batch at the genotyping lab
            options.setdefault("max_rounds", 3)
        job = tagging.Job(per_window, arguments.budget, method, seed, options)
        with (
            progress_bar("windows", len(cuts)) as bar,
            warnings.catch_warnings(action="ignore", category=DataWarning),  # they share a unit
        ):
            by_window = asyncio.run(tagging.tag_windows(oracle, cuts, job, ledger, bar.update))
        tags = sorted(tag for chosen in by_window for tag in chosen)

    coverage = Coverage(genotypes, goal.r2, goal.reach)
    names, tagged = [ids[tag] for tag in tags], coverage.share(tags)
    at_random = coverage.share_at_random(len(tags), RandomSource(seed, "random tags"))
    if arguments.pairs:
        with Output(arguments.pairs, arguments).open() as file:
            file.write("snp\ttag\tr2\n")
            for snp, tag, r2 in coverage.best_tags(tags):
                best = "NA\tNA" if tag is None else f"{ids[tag]}\t{r2:.4f}"
                file.write(f"{ids[snp]}\t{best}\n")
    if arguments.output or not arguments.json:
        with open_output(arguments) as file:
            file.writelines(f"{name}\n" for name in names)
    if arguments.json:
        print_json(
            {
                "tags": names,
                "windows": [[ids[window[0]], ids[window[-1]]] for window in cuts],
                "windows_from": origin,
                "shape": oracle.shape,
                "cells_measured": ledger.sent,
                "tagged": tagged,
                "tagged_at_random": at_random,
                "r2": goal.r2,
                "objective": objective,
                "method": method,
                "seed": seed,
            }
        )
    where = f" in {len(cuts):,} windows" if cuts else ""
    say(
        f"{len(tags):,} tags{where}, from {ledger.sent:,} genotypes "
        f"({ledger.sent / genotypes.values.size:.1%}); method {method}, seed {seed}.",
        f"Tagged at r2 >= {goal.r2:g}: {tagged:.1%} of the SNPs that vary "
        f"({at_random:.1%} by as many random tags).",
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


def _check_flags(arguments: Namespace, objective: str, implied: str) -> None:
    """A flag that would have no effect is refused, and so is a file that may not be written."""
    if objective == "explain":
        if given(arguments, "tags", "coverage"):
            raise ArgumentError(
                "--tags and --coverage do not apply to --objective explain, which --method and its "
                "options imply; it takes --columns tags per window"
            )
    elif implied == "explain":
        raise ArgumentError("--method and its options do not apply to --objective cover")
    for name in given(arguments, *_WINDOW_FLAGS):
        flag = name.replace("_", "-")
        refuse(arguments, f"and --{flag} both decide the number of tags; give one of them", "tags")
    paths = given(arguments, "output", "pairs").values()
    for path in paths:
        Output(path, arguments).check()
    if len({path.resolve() for path in paths}) < len(paths):
        raise ArgumentError("--output and --pairs name the same file")


def _is_renamed(genotypes: Genotypes, tag: int) -> bool:
    """Whether it has a name that plink neither reads in the file nor makes."""
    snp, name = genotypes.snps[tag], genotypes.ids[tag]
    return name != short_name(snp) and (snp.has_id or name != long_name(snp))


def _read(path: Path, arguments: Namespace) -> Genotypes:
    genotypes = read_genotypes(path, read_options(arguments))
    people, snps = genotypes.values.shape
    say_about(
        path,
        f"read {people:,} people x {snps:,} SNPs on {len(genotypes.stretches())} chromosomes, "
        f"{np.isnan(genotypes.values).sum():,} missing calls",
        *genotypes.notes,
    )
    return genotypes


def _windows(
    arguments: Namespace, genotypes: Genotypes, per_window: int
) -> tuple[str, list[range]]:
    """Where they come from, and the windows."""
    stretches = genotypes.stretches()
    if size := optional_count("--window-size", arguments.window_size):
        return "fixed size", windows.fixed_windows(stretches, size)
    share = optional_number("--variance", arguments.variance, 1) or 0.95
    if arguments.reference:
        reference = _read(arguments.reference, arguments)
        origin, (panel, lacking) = "reference", windows.aligned_panel(genotypes, reference)
        if lacking:
            say(f"The reference lacks {lacking:,} SNPs, which join their neighbours' windows.")
    else:
        origin, panel = "the data itself", genotypes.values
        say(
            "The windows come from the data itself, which reads every genotype, beyond the budget. "
            "To avoid that, give --reference or --window-size."
        )
    return origin, windows.variance_windows(panel, stretches, per_window, share)
