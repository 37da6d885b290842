"""What the figures share."""

import re
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from adajax._base.inputs import import_extra
from adajax.certificates.status import Status
from adajax.solving.solution import Solution

_LABELLED: weakref.WeakSet[Any] = weakref.WeakSet()
_UNLABELLED = re.compile(r"(_child\d+)?")  # what matplotlib calls a line that has no label


def axes_or_new(ax: Any) -> Any:
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def for_the_legend(line: Any) -> Any:
    """Marks a line whose label belongs in the legend. matplotlib alone would hide one that begins with `_`."""
    _LABELLED.add(line)
    return line


def _ranked(values: np.ndarray, is_made: Any, level: float, to_rank: Any) -> np.ndarray:
    """A quantile over the first axis that is one of the values, of the runs that have been made. NaN if none has."""
    counts = np.broadcast_to(is_made, values.shape).sum(axis=0, keepdims=True)
    ordered = np.sort(np.where(is_made, values, np.nan), axis=0)  # NaN goes last
    return np.take_along_axis(ordered, to_rank(level * np.maximum(counts - 1, 0)).astype(int), axis=0)[0]


def median_of(values: np.ndarray, is_made: Any) -> np.ndarray:
    return (_ranked(values, is_made, 0.5, np.floor) + _ranked(values, is_made, 0.5, np.ceil)) / 2


def draw_median(ax: Any, x: np.ndarray, errors: np.ndarray, is_made: Any, with_band: bool = True, **style: Any) -> None:
    """The median over the first axis, and a band from the 10th to the 90th percentile."""
    low, high = (_ranked(errors, is_made, level, np.rint) for level in (0.1, 0.9))
    line = for_the_legend(*ax.plot(x, median_of(errors, is_made), **style))
    if with_band and len(errors) > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def colour_scale(values: np.ndarray, is_logarithmic: bool) -> Any:
    """A `ScalarMappable` over the range of the values that such a scale can show."""
    colors, cm = (import_extra(f"matplotlib.{name}", "plot") for name in ("colors", "cm"))
    shown = values[np.isfinite(values) & ((values > 0) | (not is_logarithmic))]
    limits = (shown.min(), shown.max()) if shown.size else (1, 10)
    return cm.ScalarMappable((colors.LogNorm if is_logarithmic else colors.Normalize)(*limits, clip=True), "viridis")


def note_missing_runs(ax: Any, results: Iterable[Solution]) -> None:
    is_made = np.concatenate([np.ravel(result.status) != Status.NOT_RUN for result in results])
    if not is_made.any():
        raise ValueError("`results` holds no run that has been made. Finish it with its call, or with `resume=`.")
    if not is_made.all():
        ax.set_title(f"unfinished: {is_made.sum()} of {is_made.size} runs", loc="right", fontsize="small")


def as_typed(*texts: Any) -> None:
    """Shows a text with dollar signs as it is, unless it is valid mathtext."""
    parser = import_extra("matplotlib.mathtext", "plot").MathTextParser("path")
    for text in texts:
        try:
            for line in text.get_text().splitlines():
                if "$" in line:
                    parser.parse(line)
        except ValueError:
            text.set_parse_math(False)


def with_legend(ax: Any) -> Any:
    """Finishes a figure: its legend, and the names on its axes."""
    handles, labels = ax.get_legend_handles_labels()
    own = [line for line in ax.lines if line in _LABELLED and not _UNLABELLED.fullmatch(line.get_label())]
    listed = dict(zip(handles, labels, strict=True)) | {line: line.get_label() for line in own}
    entries = {line: listed[line] for line in ax.lines if line in listed} | listed
    if entries:
        title = "name*: has uncounted calls" if any(label.endswith("*") for label in entries.values()) else None
        legend = ax.legend(
            list(entries), ["label"] * len(entries), fontsize="small", title=title, title_fontsize="x-small"
        )
        for text, label in zip(legend.get_texts(), entries.values(), strict=True):
            text.set_text(label)
        as_typed(*legend.get_texts())
    as_typed(ax.xaxis.label, ax.yaxis.label)
    return ax


def add_colour_bar(ax: Any, colours: Any, label: str) -> None:
    as_typed(ax.figure.colorbar(colours, ax=ax, label=label).ax.yaxis.label)
