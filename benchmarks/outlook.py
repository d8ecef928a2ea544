"""How well `outlook()` forecasts what more would buy, and what whole batches cost."""

import warnings

import numpy as np

from common import averaged, figures_table
from matrices import command_line, eleven, sixteen
from streamcss import BudgetError, select

SEEDS = range(3, 6)  # the forecast's numbers were tuned with the first three


def trial(matrix, count, seed):
    order = np.random.default_rng(seed).permutation(len(matrix))
    new, old = np.split(matrix[order], [len(matrix) // 4])

    def run(count, budget, **options):
        result = select(
            old, count, budget=budget, seed=seed, center=True, whole_columns=False, **options
        )
        panel = np.where(np.isin(np.arange(new.shape[1]), result.columns), new, np.nan)
        missed = np.nansum((result.predict(panel).values - new) ** 2)
        return result, 1 - missed / ((new - old.mean(axis=0)) ** 2).sum()

    (pilot, now), deeper, wider = run(count, 0.15), run(count, 0.3)[1], run(2 * count, 0.15)[1]
    outlook, figures = pilot.outlook(), {}
    for name, truth, forecast in (
        ("cells", deeper - now, outlook.more_cells.gain),
        ("columns", wider - now, outlook.more_columns.gain),
    ):
        figures |= {f"{name}: true gain": truth, f"{name}: forecast": forecast.value}
        figures[f"{name}: error of a run"] = abs(truth - forecast.value)
        figures[f"{name}: in interval"] = forecast.low <= truth <= forecast.high
    return figures | {"batch=96: change": run(count, 0.3, batch=96)[1] - deeper}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data, figures = command_line(__doc__).data, {}
    for name, case in (sixteen(data) | eleven(data)).items():
        try:
            figures[name] = averaged(trial(*case, seed) for seed in SEEDS)
        except BudgetError as error:
            print(f"{name}: {error}")
    figures_table("R² on new rows", figures)
    for name in ("cells", "columns"):
        errors = [f[f"{name}: forecast"] - f[f"{name}: true gain"] for f in figures.values()]
        print(f"\n{name}: mean absolute error of a matrix's mean {np.abs(errors).mean():.3f}")
