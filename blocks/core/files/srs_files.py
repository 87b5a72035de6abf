"""Reads an SRS configuration that is written in the names of the RRC (3GPP TS 38.331)."""

import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.text import read_text
from scattermap.blocks.dsp.sounding.srs import CYCLIC_SHIFTS, PRB, SYMBOLS, Carrier, Resource, SrsConfig

MAX_BYTES = 2**22
MAX_RESOURCES = 512
_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)
_HOPPING = ("neither", "groupHopping", "sequenceHopping")
# Keys of later releases that change what is sent. To pass over one would give a wrong answer.
_NOT_BUILT = (
    "partialFreqSounding",
    "nrofSRS-Ports-n8",
    "combOffsetHopping",
    "cyclicShiftHopping",
    "enableStartRBHopping",
)
# Radios leave 15% of the FFT empty at least, for their filters.
_FULLEST_FFT = 0.85
_MAX_FFT = 2**15


def read_srs(path: Path) -> dict[str, Any]:
    """The file's `carrier` and `SRS-Resource`, checked."""
    try:
        content = json.loads(read_text(path, MAX_BYTES).replace("\xa0", " "))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid JSON: it is nested too deeply") from None
    parse_srs(content, str(path))
    return {key: _without_nulls(content[key]) for key in ("carrier", "SRS-Resource")}


def _without_nulls(value: Any) -> Any:
    """The RRC writes a choice with no value as null, which TOML cannot hold."""
    if isinstance(value, dict):
        kept = {key: each for key, each in value.items() if each is not None or key in ("sl1", "aperiodic")}
        return {key: 0 if each is None else _without_nulls(each) for key, each in kept.items()}
    return [_without_nulls(each) for each in value] if isinstance(value, list) else value


def _letters(name: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


class _Table:
    def __init__(self, values: Any, where: str) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{where}: should be a table of names and values (got {values!r:.40})")
        self.values, self.where = values, where

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def name(self, key: str) -> str:
        return f"{self.where}{' ' if self.where.endswith(':') else '.'}{key}"

    def get(self, key: str) -> Any:
        if key not in self:
            near = [name for name in self.values if name != key and _letters(name) == _letters(key)]
            hint = f"; it is spelt '{near[0]}' here" if near else ""
            raise InputError(f"{self.name(key)}: a value is required{hint}")
        return self.values[key]

    def table(self, key: str) -> "_Table":
        return _Table(self.get(key), self.name(key))

    def whole(self, key: str, allowed: Collection[int], prefix: str = "") -> int:
        """A whole number, which the RRC may write behind a word, as in n4, ports2 or kHz30."""
        value = self.get(key)
        word = re.fullmatch(rf"(?:{prefix})?(\d{{1,9}})", value.strip()) if isinstance(value, str) else None
        number = int(word[1]) if word else value
        if isinstance(number, bool) or not isinstance(number, int | float) or number not in allowed:
            if isinstance(allowed, range):
                wanted = f"a whole number from {allowed[0]} to {allowed[-1]}"
            else:
                wanted = f"one of {', '.join(map(str, allowed))}; no other is built"
            raise InputError(f"{self.name(key)}: should be {wanted} (got {value!r:.40})")
        return int(number)

    def hertz(self, key: str) -> float:
        value = self.get(key)
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e13:
            raise InputError(f"{self.name(key)}: should be a frequency in Hz (got {value!r:.40})")
        return float(value)

    def choice(self, key: str, names: Collection[str]) -> tuple[str, "_Table"]:
        table = self.table(key)
        if len(table.values) != 1 or (chosen := next(iter(table.values))) not in names:
            raise InputError(
                f"{table.where}: should hold one of {', '.join(names)} (got {list(table.values)!r:.60})"
            )
        return chosen, table


def parse_srs(content: Any, where: str) -> SrsConfig:
    if not isinstance(content, Mapping):
        raise InputError(f"{where}: should hold a table with the keys carrier and SRS-Resource")
    top = _Table(content, f"{where}:")
    carrier = _carrier(top.table("carrier"))
    given = top.get("SRS-Resource")
    if not isinstance(given, list):
        return SrsConfig(carrier, (_resource(top.table("SRS-Resource"), carrier),))
    if not 0 < len(given) <= MAX_RESOURCES:
        raise InputError(
            f"{top.name('SRS-Resource')}: lists {len(given)} resources, not 1 to {MAX_RESOURCES}"
        )
    tables = (_Table(each, top.name(f"SRS-Resource[{n}]")) for n, each in enumerate(given))
    return SrsConfig(carrier, tuple(_resource(table, carrier) for table in tables))


def _carrier(table: _Table) -> Carrier:
    spacing_hz = 1e3 * table.whole("subcarrierSpacing", (15, 30, 60, 120), "kHz")
    prbs = table.whole("carrierBandwidth", range(4, 276))
    if "offsetToCarrier" in table and table.whole("offsetToCarrier", range(2200)):
        raise InputError(
            f"{table.name('offsetToCarrier')}: a carrier that starts above resource block 0 is not built; "
            "set it to 0, and count freqDomainShift from the carrier's first resource block"
        )
    if "cyclicPrefix" in table and table.get("cyclicPrefix") != "normal":
        raise InputError(
            f"{table.name('cyclicPrefix')}: only 'normal' is built (got {table.get('cyclicPrefix')!r:.40})"
        )
    size = float(max(128, 1 << int(PRB * prbs / _FULLEST_FFT).bit_length()))
    key = "sample_rate_hz" if "sample_rate_hz" in table else "fft_size"
    if "sample_rate_hz" in table:
        size = table.hertz(key) / spacing_hz
    if "fft_size" in table:
        stated = table.whole("fft_size", range(128, _MAX_FFT + 1))
        if key != "fft_size" and stated != size:
            raise InputError(
                f"{table.name(key)}: should be fft_size x subcarrierSpacing, {stated * spacing_hz:.0f}"
            )
        size = stated
    # The prefix is 9/128 of the FFT, and must be whole samples.
    if size % 128 or not PRB * prbs <= size <= _MAX_FFT:
        raise InputError(
            f"{table.name(key)}: gives an FFT of {size:g}, which must be a multiple of 128, from the "
            f"{PRB * prbs} subcarriers up to {_MAX_FFT}"
        )
    return Carrier(spacing_hz, prbs, int(size), table.hertz("f0_hz") if "f0_hz" in table else 0.0)


def _resource(table: _Table, carrier: Carrier) -> Resource:
    for key in table.values:
        if str(key).startswith(_NOT_BUILT) and key in table:
            raise InputError(f"{table.name(key)}: is not built")
    bands = table.table("freqHopping")
    b_srs = bands.whole("b-SRS", range(4))
    if (b_hop := bands.whole("b-hop", range(4))) < b_srs:
        raise InputError(
            f"{bands.where}: frequency hopping is not built, and b-hop ({b_hop}) below b-SRS ({b_srs}) "
            "turns it on"
        )
    if (hopping := table.get("groupOrSequenceHopping")) not in _HOPPING:
        raise InputError(
            f"{table.name('groupOrSequenceHopping')}: is {hopping!r:.40}; {suggest(str(hopping), _HOPPING)}"
        )
    resource = Resource(
        table.whole("nrofSRS-Ports", (1, 2, 4), "ports?"),
        *_comb(table),
        *_symbols(table),
        table.whole("freqDomainPosition", range(68)),
        table.whole("freqDomainShift", range(269)),
        bands.whole("c-SRS", range(64)),
        b_srs,
        hopping,
        table.whole("sequenceId", range(1024)),
        *_period(table),
    )
    if resource.band[1] > carrier.subcarriers:
        raise InputError(
            f"{table.where}: c-SRS, freqDomainShift and freqDomainPosition put it on resource blocks "
            f"{resource.band[0] // PRB} to {resource.band[1] // PRB - 1}, but carrierBandwidth is "
            f"{carrier.prbs}"
        )
    return resource


def _comb(table: _Table) -> tuple[int, int, int]:
    if "transmissionComb-n8-r17" in table:
        name, comb, values = "n8-r17", 8, table.table("transmissionComb-n8-r17")
    else:
        name, choices = table.choice("transmissionComb", ("n2", "n4"))
        comb, values = int(name[1]), choices.table(name)
    offset = values.whole(f"combOffset-{name}", range(comb))
    return comb, offset, values.whole(f"cyclicShift-{name}", range(CYCLIC_SHIFTS[comb]))


def _symbols(table: _Table) -> tuple[int, int]:
    release = next(each for each in ("-r17", "-r16", "") if f"resourceMapping{each}" in table or not each)
    mapping = table.table(f"resourceMapping{release}")
    position = mapping.whole(f"startPosition{release}", range(SYMBOLS))
    count = mapping.whole(f"nrofSymbols{release}", (1, 2, 4), "n")
    if count > position + 1:
        raise InputError(
            f"{mapping.where}: {count} symbols from startPosition {position} run past the end of the slot; "
            "startPosition counts back from the last symbol"
        )
    return SYMBOLS - 1 - position, count


def _period(table: _Table) -> tuple[int, int]:
    """An aperiodic resource may be in any slot."""
    if "resourceType" not in table:
        return 1, 0
    kind, kinds = table.choice("resourceType", ("periodic", "semi-persistent", "aperiodic"))
    if kind == "aperiodic":
        return 1, 0
    key = "periodicityAndOffset-p" if kind == "periodic" else "periodicityAndOffset-sp"
    name, periods = kinds.table(kind).choice(key, [f"sl{period}" for period in _PERIODS])
    period = int(name[2:])
    return period, periods.whole(name, range(period)) if period > 1 else 0
