"""What the figures share."""

from typing import Any

import numpy as np

from adajax._base.inputs import import_extra


def axes_or_new(ax: Any) -> Any:
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def draw_median(ax: Any, x: np.ndarray, errors: np.ndarray, with_band: bool = True, **style: Any) -> None:
    """The median over the first axis, and a band from the 10th to the 90th percentile."""
    low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0, method="nearest")
    (line,) = ax.plot(x, median, **style)
    if with_band and len(errors) > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def colour_scale(values: np.ndarray, is_logarithmic: bool) -> Any:
    """A `ScalarMappable` over the range of the values that such a scale can show."""
    colors, cm = (import_extra(f"matplotlib.{name}", "plot") for name in ("colors", "cm"))
    shown = values[np.isfinite(values) & ((values > 0) | (not is_logarithmic))]
    limits = (shown.min(), shown.max()) if shown.size else (1, 10)
    return cm.ScalarMappable((colors.LogNorm if is_logarithmic else colors.Normalize)(*limits, clip=True), "viridis")


def with_legend(ax: Any) -> Any:
    labels = ax.get_legend_handles_labels()[1]
    if labels:
        has_star = any(label.endswith("*") for label in labels)
        ax.legend(fontsize="small", title="name*: has uncounted calls" if has_star else None, title_fontsize="x-small")
    return ax
