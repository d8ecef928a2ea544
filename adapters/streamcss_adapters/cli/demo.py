"""`streamcss demo`."""

import asyncio
from argparse import Namespace

import numpy as np

from streamcss import GreedySelection, Ledger, drive, selection_error
from streamcss.arguments import whole_number
from streamcss.numerics.arrays import Floats
from streamcss_adapters import SimulatedMatrix, synthetic
from streamcss_adapters.cli.output import print_result, print_table, progress, say
from streamcss_adapters.cli.overwriting import Output
from streamcss_adapters.sessions.results import result_facts

_TARGETS, _NEW, _COMPOUNDS, _FAMILIES, _CHOSEN = 200, 60, 400, 24, 12


def demo(arguments: Namespace) -> None:
    """Try it on a generated assay, through a slow simulated instrument."""
    seed = whole_number("--seed", arguments.seed, least=0)
    if arguments.files:
        _write_example(arguments)
        return
    from scipy.linalg import qr

    random = np.random.default_rng(seed)
    assay, later = np.vsplit(_assay(random), [_TARGETS])
    labels = [f"compound-{j:03}" for j in range(_COMPOUNDS)]
    instrument = SimulatedMatrix(assay, col_labels=labels, latency=0.04, max_cells=96, max_calls=8)
    algorithm = GreedySelection(instrument.shape, _CHOSEN, budget=0.3, seed=seed)
    ledger = Ledger(price=0.25)
    say(f"Simulating {_TARGETS} targets x {_COMPOUNDS} compounds, on 8 readers of 96-well plates.")
    with progress() as on_event:
        result = asyncio.run(drive(algorithm, instrument, ledger=ledger, on_event=on_event))
    print_result(result_facts(result), ledger.as_dict())

    means = assay.mean(axis=0)
    centred = assay - means
    ours = selection_error(centred, result.columns)
    by_qr = selection_error(centred, qr(centred, mode="r", pivoting=True)[1][:_CHOSEN])
    by_luck = [
        selection_error(centred, random.permutation(_COMPOUNDS)[:_CHOSEN]) for _ in range(20)
    ]
    print()
    print_table(
        ("columns chosen by", "cells seen", "error (lower is better)"),
        ("streamcss", f"{result.cells_measured / assay.size:.0%}", f"{ours:.3f}"),
        ("pivoted QR", "100%", f"{by_qr:.3f}"),
        ("at random (mean of 20)", "0%", f"{np.mean(by_luck):.3f}"),
    )

    guess = result.predict(np.where(np.isin(range(_COMPOUNDS), result.columns), later, np.nan))
    print(f"\nNow {_NEW} new targets, measured on these {_CHOSEN} compounds alone. For example:")
    lines = []
    for cell in enumerate(random.permutation(np.flatnonzero(~guess.measured[0]))[:5]):
        interval = f"{guess.low[cell]:.2f} to {guess.high[cell]:.2f}"
        figures = f"{guess.values[cell]:.2f}", interval, f"{later[cell]:.2f}"
        lines.append((f"new-{cell[0]}", labels[cell[1]], *figures))
    print_table(("target", "compound", "predicted", "90% interval", "truth"), *lines)
    r2 = 1 - ((guess.values - later) ** 2).sum() / ((later - means) ** 2).sum()
    held = ((guess.low <= later) & (later <= guess.high))[~guess.measured].mean()
    print(f"On all the new targets R2 is {r2:.2f}, and {held:.0%} of the intervals hold the truth.")


def _assay(random: np.random.Generator) -> Floats:
    """Compounds come in families of unequal size. Each family inhibits its own targets."""
    profiles = random.beta(0.5, 1.5, (_TARGETS + _NEW, _FAMILIES))
    sizes = 1 / np.arange(1, _FAMILIES + 1)
    family = random.choice(_FAMILIES, _COMPOUNDS, p=sizes / sizes.sum())
    on_target = profiles[:, family] * random.uniform(0.3, 1.0, _COMPOUNDS)
    return random.normal(on_target, random.uniform(0.02, 0.15, _COMPOUNDS))


def _write_example(arguments: Namespace) -> None:
    """The tutorial's screen: 60 kinases, 3 more that come later, and 40 compounds."""
    truth = 50 + 700 * synthetic.low_rank((63, 40), rank=4, noise=0.3, seed=arguments.seed)
    kinases = [f"kinase {i + 1}" for i in range(63)]
    compounds = [f"compound {j + 1}" for j in range(40)]
    table = [",".join(["kinase", *compounds])]
    for name, values in zip(kinases, truth, strict=True):
        table.append(",".join([name, *(f"{value:.1f}" for value in values)]))
    files = {
        "truth.csv": table,  # first, since only it depends on the seed, and may be refused
        "kinases.txt": kinases[:60],
        "compounds.txt": compounds,
        "new-kinases.txt": kinases[60:],
    }
    arguments.files.mkdir(parents=True, exist_ok=True)
    for name, lines in files.items():
        with Output(arguments.files / name, arguments).open(is_data=True) as file:
            print(*lines, sep="\n", file=file)
