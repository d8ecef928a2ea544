"""Shrinks a benchmark of 400 questions to 40, paying for each answer, and scores a better model."""

import asyncio

import numpy as np

from streamcss import GreedySelection, Ledger, drive
from streamcss_adapters import FunctionOracle

random = np.random.default_rng(0)
MODELS, QUESTIONS, PRICE = 60, 400, 0.02
SKILL = np.r_[random.uniform(-2, 0.5, MODELS), 3.0]  # the last model is the new one
DIFFICULTY = random.normal(size=QUESTIONS)
CORRECT = SKILL[:, None] - DIFFICULTY > random.logistic(size=(MODELS + 1, QUESTIONS))


async def is_correct(model, question):
    await asyncio.sleep(0.001)  # here you would call the model, and mark its answer
    return float(CORRECT[model, question])


async def main():
    shape = MODELS, QUESTIONS
    choice = GreedySelection(shape, 40, budget=0.3, goal="mean", whole_columns=False, seed=0)
    bill = Ledger(price=PRICE, limit=150)
    result = await drive(choice, FunctionOracle(is_correct, shape, max_calls=50), ledger=bill)
    print(f"Chose {len(result.columns)} questions, for {bill.cost:.2f}.")

    answers = np.full(QUESTIONS, np.nan)
    answers[result.columns] = await asyncio.gather(*(is_correct(MODELS, j) for j in result.columns))
    (score,), (low,), (high,) = result.row_means(answers)
    print(f"The new model scores {score:.2f} (90% interval {low:.2f} to {high:.2f}).")
    print(f"Asking it every question would have given {CORRECT[MODELS].mean():.2f}.")


if __name__ == "__main__":
    asyncio.run(main())
