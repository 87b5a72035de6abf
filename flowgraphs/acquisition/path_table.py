"""The table of paths and the transmitters' offsets: as keys of a result, and as text."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from scattermap.blocks import Paths, Transmitters
from scattermap.flowgraphs.acquisition.palette import decibels

Keys: TypeAlias = Mapping[str, Any]

# A terminal's table stays near one screen. Every user keeps its strongest row.
MOST_ROWS = 40


def keys_of_paths(paths: Paths | None, delay_unit_s: float | None = None) -> dict[str, Any]:
    if paths is None:
        return {}
    keys: dict[str, Any] = {f"path_{name}": getattr(paths, name) for name in Paths.arrays}
    if delay_unit_s:
        keys["path_delay_s"] = paths.delay * delay_unit_s
    return keys | {"explained": paths.explained}


def keys_of_transmitters(frame: Transmitters | None) -> dict[str, Any]:
    names = ("start", "offset", "clock_ppm", "clock")
    return {} if frame is None else {f"user_{name}": getattr(frame, name) for name in names}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def headline(keys: Keys) -> str:
    text = f"{np.sum(keys['groups'] >= 0)} of {len(keys['groups'])} users found"
    if "path_user" not in keys:
        return f"{text}, {counted(len(keys['ccm_index']), 'marked tap')}"
    count = len(keys["path_user"])
    text += f", {counted(count, 'path')}"
    return f"{text}, explaining {keys['explained']:.0%} of the signal" if count else text


def ranked(user: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices by user and then by falling power, and each one's place among its user's, from 0."""
    order = np.lexsort((-power, user))
    return order, np.arange(len(order)) - np.searchsorted(user[order], user[order])


def leading_rows(user: np.ndarray, power: np.ndarray, most: int) -> np.ndarray:
    """Indices of `most` rows, in the table's order: every user's strongest, then their second, and so on."""
    order, rank = ranked(user, power)
    return np.sort(order[np.lexsort((-power[order], rank))[: max(most, np.sum(rank == 0))]])


def columns(keys: Keys, rows: np.ndarray) -> dict[str, list[str]]:
    """The cells of `rows` by heading. A column that would say nothing is left out."""

    def measured(value: str, error: str) -> list[str]:
        pairs = zip(keys[f"path_{value}"][rows], keys[f"path_{error}"][rows], strict=True)
        # An error that would round to zero must not pass for none.
        return [f"{each:z.2f} ± {max(doubt, 0.01):.2f}" for each, doubt in pairs]

    table = {"user": [str(each) for each in keys["path_user"][rows]]}
    table["azimuth, deg"] = measured("azimuth_deg", "azimuth_error_deg")
    if keys["path_elevation_deg"].any():
        table["elevation, deg"] = measured("elevation_deg", "elevation_error_deg")
    if keys["path_spread_deg"].any():
        table["spread, deg"] = [f"{each:.1f}" if each else "-" for each in keys["path_spread_deg"][rows]]
    table["delay, taps"] = measured("delay", "delay_error")
    if "path_delay_s" in keys:
        table["delay, ns"] = [f"{1e9 * each:z.1f}" for each in keys["path_delay_s"][rows]]
    snr = decibels(keys["path_power"][rows] / (keys["noise_power"] or 1))
    table["over noise, dB"] = [f"{each:z.1f}" for each in snr]
    return table


def lines(keys: Keys) -> Iterator[str]:
    if len(keys.get("path_user", ())):
        rows = leading_rows(keys["path_user"], keys["path_power"], MOST_ROWS)
        yield ""
        yield from _aligned(columns(keys, rows))
        if left := len(keys["path_user"]) - len(rows):
            yield f"and {counted(left, 'weaker path')}, which the result file lists"
    users = np.flatnonzero(keys.get("user_clock", np.zeros(0)) >= 0)
    if len(users):
        yield ""
        yield from _aligned(
            {
                heading: [f"{each:{form}}" if np.isfinite(each) else "-" for each in values[users]]
                for heading, values, form in (
                    ("user", np.arange(len(keys["user_clock"])), "d"),
                    ("clock", keys["user_clock"], "d"),
                    ("start, chips", keys["user_start"], "z.2f"),
                    ("carrier offset, cycles a chip", keys["user_offset"], "+z.5f"),
                    ("clock error, ppm", keys["user_clock_ppm"], "+z.1f"),
                )
            }
        )


def _aligned(table: Mapping[str, list[str]]) -> Iterator[str]:
    cells = [[heading, *column] for heading, column in table.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        yield "   ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
