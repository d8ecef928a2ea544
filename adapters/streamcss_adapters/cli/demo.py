"""`streamcss demo`."""

import argparse
import asyncio
from pathlib import Path

import numpy as np

from streamcss import GreedySelection, Ledger, Selection, drive, selection_error
from streamcss.numerics.arrays import Floats
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.example import write_example
from streamcss_adapters.cli.output import print_result, print_table, progress, say
from streamcss_adapters.cli.overwriting import add_overwrite
from streamcss_adapters.instruments.simulated import SimulatedMatrix
from streamcss_adapters.sessions.results import result_facts

_SHAPE, _FAMILIES, _COLUMNS, _BUDGET, _NEW = (200, 400), 24, 12, 0.3, 60


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "demo", demo)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for another assay")
    words = "in place of the demo, write the tutorial's example files into this folder"
    parser.add_argument("--files", type=Path, metavar="FOLDER", help=words)
    add_overwrite(parser)


def demo(arguments: argparse.Namespace) -> None:
    """Try it on a generated assay, through a slow simulated instrument."""
    if arguments.files is not None:
        write_example(arguments)
        return
    algorithm = GreedySelection(_SHAPE, _COLUMNS, budget=_BUDGET, seed=arguments.seed)
    random = np.random.default_rng(arguments.seed)
    assay, later = np.vsplit(_assay(random), [_SHAPE[0]])
    instrument = SimulatedMatrix(
        assay,
        col_labels=[f"compound-{j:03}" for j in range(_SHAPE[1])],
        latency=0.04,
        max_cells=96,
        max_calls=8,
    )
    say(f"Simulating {_SHAPE[0]} targets x {_SHAPE[1]} compounds, on 8 readers of 96-well plates.")
    ledger = Ledger(price=0.25)
    with progress() as on_event:
        result = asyncio.run(drive(algorithm, instrument, ledger=ledger, on_event=on_event))
    print_result(result_facts(result), ledger.as_dict(), as_json=False)

    _compare(result, assay - assay.mean(axis=0), random)
    _predict(result, assay, later, random)


def _compare(result: Selection, assay: Floats, random: np.random.Generator) -> None:
    from scipy.linalg import qr

    at_random = [random.permutation(_SHAPE[1])[:_COLUMNS] for _ in range(20)]
    choices = [
        ("streamcss", f"{result.cells_measured / assay.size:.0%}", [result.columns]),
        ("pivoted QR", "100%", [qr(assay, mode="r", pivoting=True)[1][:_COLUMNS]]),
        ("at random (mean of 20)", "0%", at_random),
    ]
    lines = [("columns chosen by", "cells seen", "error (lower is better)")]
    for name, seen, tries in choices:
        lines.append((name, seen, f"{np.mean([selection_error(assay, one) for one in tries]):.3f}"))
    print()
    print_table(lines)


def _predict(result: Selection, assay: Floats, later: Floats, random: np.random.Generator) -> None:
    panel = np.where(np.isin(range(_SHAPE[1]), result.columns), later, np.nan)
    guess = result.predict(panel)
    print(f"\nNow {_NEW} new targets, measured on these {_COLUMNS} compounds alone. For example:")
    cells = enumerate(random.permutation(np.flatnonzero(~guess.measured[0]))[:5])
    lines = [("target", "compound", "predicted", "90% interval", "truth")]
    for row, col in cells:
        value, low, high = (
            f"{each[row, col]:.2f}" for each in (guess.values, guess.low, guess.high)
        )
        names = f"new-{row}", guess.col_labels[col]
        lines.append((*names, value, f"{low} to {high}", f"{later[row, col]:.2f}"))
    print_table(lines)
    r2 = 1 - ((guess.values - later) ** 2).sum() / ((later - assay.mean(axis=0)) ** 2).sum()
    held = ((guess.low <= later) & (later <= guess.high))[~guess.measured].mean()
    print(f"On all the new targets R2 is {r2:.2f}, and {held:.0%} of the intervals hold the truth.")


def _assay(random: np.random.Generator) -> Floats:
    """Compounds come in families of unequal size. Each family inhibits its own targets."""
    shape = n_targets, n_compounds = _SHAPE[0] + _NEW, _SHAPE[1]
    profiles = random.beta(0.5, 1.5, (n_targets, _FAMILIES))
    sizes = 1 / np.arange(1, _FAMILIES + 1)
    family = random.choice(_FAMILIES, n_compounds, p=sizes / sizes.sum())
    potency = random.uniform(0.3, 1.0, n_compounds)
    off_target = random.uniform(0.02, 0.15, n_compounds) * random.standard_normal(shape)
    return np.asarray(profiles[:, family] * potency + off_target)
