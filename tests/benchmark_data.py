"""Made-up answers of language models to a benchmark."""

import numpy as np


def right_and_wrong(seed, shape, skills=None):
    """Models × questions. The questions differ in difficulty, and in how much skill helps."""
    random = np.random.default_rng(seed)
    difficulty, slope = random.normal(size=shape[1]), random.lognormal(0.2, 0.8, shape[1])
    skills = random.uniform(-1.5, 1.5, shape[0]) if skills is None else np.array(skills)
    return 1.0 * (slope * (skills[:, None] - difficulty) > random.logistic(size=shape))
