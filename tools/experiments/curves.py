"""One metric against the swept setting, with a curve for each variant."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.ticker import FuncFormatter, NullFormatter

from scattermap.flowgraphs.acquisition.palette import COLOURS
from scattermap.tools.experiments.definition import Experiment, Swept, is_number
from scattermap.tools.experiments.statistics import Point
from scattermap.tools.experiments.style import drawing
from scattermap.tools.experiments.tables import label_of, value_text

MARKERS = "os^Dv<>pP"
LOGARITHMIC = ("pfa", "ber", "angle_mse")
LABELS = {
    "pd": "Probability of detection",
    "pfa": "Probability of false alarm",
    "false_taps": "False taps in a sweep",
    "users_found": "Share of users found",
    "nmse_db": "nMSE (dB)",
    "closed_nmse_db": "nMSE in closed form (dB)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "ber": "Bit error rate",
    "evm_db": "EVM (dB)",
    "angle_mse": "Mean square error of the angle (deg²)",
    "separation_deg": "Least separation that is resolved (deg)",
    "source.snr_db": "SNR (dB)",
}


def save_curves(paths: Sequence[Path], experiment: Experiment, points: Sequence[Point]) -> None:
    """`points` are those of one metric."""
    swept, metric = experiment.options.swept, points[0].metric
    names = [variant.name for variant in experiment.variants]
    curves = {name: own for name in names if (own := [each for each in points if each.case.variant == name])}
    labels = [label_of(own[0]) for own in curves.values()]
    longest = max(map(len, labels))
    columns = 1 if longest > 38 else 3 if longest <= 16 and len(labels) != 4 else 2
    log = metric in LOGARITHMIC and any(point.estimate.mean > 0 for point in points)
    with drawing(paths, 5.2, 3.6 + 0.2 * -(-len(curves) // columns)) as figure:
        axes = figure.subplots()
        handles: list[Any] = [_draw(axes, own, names.index(name), swept, log) for name, own in curves.items()]
        axes.set(ylabel=LABELS.get(metric, metric))
        axes.set_title(experiment.options.title or experiment.name, wrap=True)
        axes.grid(alpha=0.3)
        if log:
            _log_ordinate(axes, points)
        elif metric in ("pd", "users_found"):
            axes.set_ylim(-0.02, 1.02)
        if metric in experiment.options.limits:
            axes.set_ylim(experiment.options.limits[metric])
        if swept:
            _swept_abscissa(axes, swept)
            figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        else:
            axes.set_xticks([names.index(name) for name in curves], labels, rotation=20, ha="right")
            axes.set_xlim(-0.5, len(names) - 0.5)


def _is_numeric(swept: Swept | None) -> bool:
    return swept is not None and all(map(is_number, swept.values))


def _draw(axes: Axes, points: list[Point], number: int, swept: Swept | None, log: bool) -> ErrorbarContainer:
    values = [point.case.value for point in points]
    if swept is None:
        values = [number]
    elif not _is_numeric(swept):
        values = [list(map(repr, swept.values)).index(repr(value)) for value in values]
    order = np.argsort(values)
    mean, low, high = np.array([point.estimate for point in points], float)[order].T
    # A rate of zero has no place on a logarithmic axis.
    shown = np.where(mean > 0, mean, np.nan) if log else mean
    return axes.errorbar(
        np.array(values)[order],
        shown,
        np.nan_to_num([mean - low, high - mean]).clip(0),
        color=COLOURS[number % len(COLOURS)],
        marker=MARKERS[number % len(MARKERS)],
        linestyle="none" if not _is_numeric(swept) else "--" if points[0].case.informed else "-",
        markersize=5,
        markerfacecolor="none",
        linewidth=1.2,
        elinewidth=0.7,
        capsize=2,
    )


def _log_ordinate(axes: Axes, points: Sequence[Point]) -> None:
    least = min(point.estimate.mean for point in points if point.estimate.mean > 0)
    most = max(point.estimate.high or point.estimate.mean for point in points)
    axes.set(yscale="log", ylim=(10 ** np.floor(np.log10(least) - 0.05), 10 ** np.ceil(np.log10(most))))
    powers = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: "10" + f"{np.log10(y):.0f}".translate(powers)))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _swept_abscissa(axes: Axes, swept: Swept) -> None:
    axes.set_xlabel(swept.label or LABELS.get(swept.key, swept.key))
    names = [value_text(value) for value in swept.values]
    if not _is_numeric(swept):
        axes.set_xticks(range(len(names)), [Path(name).name for name in names])
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif swept.log:
        axes.set_xscale("log")
        step = -(-len(names) // 12)
        axes.set_xticks(swept.values[::step], names[::step])
        axes.set_xticks([], minor=True)
