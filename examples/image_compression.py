"""Compresses an image to 50 of its columns from 30% of its pixels, and draws the paper's panels.

    python image_compression.py [IMAGE]

It needs the `plot` extra, and writes compression.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from streamcss import reconstruction_error, select


def rings_and_bars():
    y, x = np.mgrid[-1:1:400j, -1:1:400j]
    return 0.5 + 0.25 * np.cos(14 * np.hypot(x + 0.3, y)) + 0.25 * (np.abs(x - 0.5 + 0.2 * y) < 0.1)


if __name__ == "__main__":
    image = plt.imread(sys.argv[1]).astype(float) if len(sys.argv) > 1 else rings_and_bars()
    image = image[..., :3].mean(axis=2) if image.ndim == 3 else image
    result = select(image, n_columns=50, budget=0.3, seed=0)

    cells = result.measured
    measured, chosen = np.full((2, *image.shape), np.nan)
    measured[cells.rows, cells.cols] = cells.values
    chosen[:, result.columns] = result.C
    panels = {
        f"measured pixels ({len(cells) / image.size:.0%})": measured,
        f"{len(result.columns)} chosen columns": chosen,
        f"reconstruction (error {reconstruction_error(image, result):.3f})": result.reconstruct(),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    shades = plt.get_cmap("gray").with_extremes(bad="#cfe2f3")
    for axis, (title, panel) in zip(axes, panels.items(), strict=True):
        axis.imshow(panel, shades, vmin=image.min(), vmax=image.max(), interpolation="nearest")
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig("compression.png", dpi=100)
    print(f"Estimated error {result.estimated_error}. Wrote compression.png.")
