"""Draw the manual's figures again: ``python docs/figures/draw.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import tagloss
import tagloss.formula.api as tlf

HERE = Path(__file__).parent
cod = tagloss.datasets.load_cod()
res = tlf.simultaneous("shed ~ 0 + tag; retain ~ 1", cod.data, releases=cod.releases).fit()
res.plot_retention(unit="years").savefig(HERE / "cod-retention.png", dpi=130)

figure, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")
for name, ax in zip(
    ["retention", "hazard", "fit", "profile", "log_retention", "loss"], axes.flat, strict=True
):
    getattr(tagloss, f"plot_{name}")(res, ax=ax, unit="years")
    ax.set_title(f"plot_{name}", family="monospace")
figure.savefig(HERE / "cod-plots.png", dpi=90)
