"""The receiver's doubts about a table of paths, each in words and with its likely cause."""

from itertools import groupby

import numpy as np

from scattermap.blocks.dsp.paths import calibration_checks, pilot_checks, wiring_checks
from scattermap.blocks.dsp.paths.calibration_checks import PlaneWaves, Probe
from scattermap.blocks.dsp.paths.likelihood import Fit
from scattermap.blocks.dsp.paths.model import DELAY, RayModel, squared
from scattermap.blocks.dsp.paths.proposals import Proposer
from scattermap.blocks.dsp.paths.residuals import is_foreign
from scattermap.blocks.dsp.paths.table import Rows

# The checks of the array use the strongest paths: at most this many, each within 10 dB of its user's first.
_MOST_PROBES = 12
_PROBE_SPAN = 0.1
# Taps. Nearer than this, two rows of a user have much the same waveform and make one probe.
_SAME_DELAY = 0.7
# A probe is judged if its signal is this many times the noise of all antennas together.
_LEAST_SNR = 2.0
# The densest channel tried, TR 38.901 UMi on 100 antennas at 40 dB, left 0.15 of the signal unfitted.
_MOST_LEFT = 0.6

_SWAPPED = (
    "the samples match the conjugates of the pilots, so the users and angles are wrong: "
    "I and Q are probably swapped (set source.swap_iq=true)"
)
_ALIKE = (
    "the pilots cannot separate users {} and {} (from 0){}, so a path may be listed for the wrong user: "
    "there are too many users for them, or one is a delayed copy of another; "
    "use longer or other pilots, or fewer system.taps"
)
_OVERLOADED = (
    "there are more users than the pilots can separate in bursts of {} samples, so paths may be missing or "
    "false: use longer pilots, or let fewer users send at once"
)
_CLIPPED = (
    "{:.0%} of the samples are clipped, and clipping bends the angles and adds false paths: "
    "lower the receiver's gain"
)
_DEAD = (
    "{} dead, or 10 dB or more below the others, which bends the angles and adds false paths: "
    "check the cables and the gains"
)
_LATE = (
    "{} {}, out of step with the others, so paths are split and their angles bent: "
    "start the radios together, or calibrate on a wideband source, which removes the skew"
)
_MISWIRED = (
    "the angles cannot be trusted: the array looks miswired, since its paths are plane waves only with the "
    "channels in another order; try source.channel_order=[{}], or its reverse if the angles come out mirrored"
)
_UNEXPLAINED = (
    "most of the signal is no user's path, so paths may be missing or false: there may be more users than "
    "the pilots can separate, an interferer, the wrong pilots, or an uncalibrated array"
)
_UNCALIBRATED = (
    "the angles cannot be trusted: the array looks uncalibrated, since its paths are not plane waves. "
    "A user with many weak paths may be missed too. "
    "Calibrate it, or renew a stale calibration. Other causes are channels in another order "
    "(source.channel_order), a wrong system.array, and a still room too rich for so few antennas"
)


def gather(
    proposer: Proposer, fit: Fit, rows: Rows, antennas: np.ndarray | None, noise_power: float
) -> dict[str, str]:
    """Each doubt by its kind. `antennas` (burst, antenna, time) are bursts from before the combiner."""
    if pilot_checks.is_conjugated(proposer, fit):
        return {"iq": _SWAPPED}
    found = {}
    if pairs := pilot_checks.alike_users(proposer, rows):
        more = f", nor {len(pairs) - 1} more pairs" if len(pairs) > 1 else ""
        found["pilots"] = _ALIKE.format(*pairs[0], more)
    elif not is_foreign(fit).any() and pilot_checks.is_overloaded(fit, np.unique(rows.user), noise_power):
        found["pilots"] = _OVERLOADED.format(proposer.model.length)
    if antennas is not None and (share := wiring_checks.clipped_share(antennas)):
        found["clipping"] = _CLIPPED.format(share)
    if antennas is not None and len(rows.user) and antennas.shape[1] > 1:
        found |= _of_array(proposer, rows, antennas, min(noise_power, float(np.median(fit.noise))))
    if not found and len(rows.user) and _is_unexplained(fit, noise_power):
        found["unexplained"] = _UNEXPLAINED
    return found


def _is_unexplained(fit: Fit, noise_power: float) -> bool:
    """Whether the rays of all users leave most of a signal that is well above the noise."""
    foreign = is_foreign(fit)
    noise = noise_power * sum(each.residual.size for each in fit.parts)
    total = sum(squared(each.part.samples).sum() for each in fit.parts)
    left = sum(squared(each.part.samples - each.signal(~foreign[each.members])).sum() for each in fit.parts)
    return bool(left - noise > max(_MOST_LEFT * (total - noise), 2 * noise))


def _of_array(proposer: Proposer, rows: Rows, samples: np.ndarray, noise: float) -> dict[str, str]:
    model, found = proposer.model, {}
    scale = np.abs(samples).max() or 1.0
    samples, noise = samples / scale, noise / float(scale) ** 2
    rows = _distinct(rows)
    lags = _lags(model, rows, samples)
    if lags.any():
        found["late"] = _late_text(lags, "chip" if model.sounding.is_chips else "tap")
        for _, times in proposer.slots:
            samples[..., times] = wiring_checks.shifted(samples[..., times], -lags)
    probes = _probes(model, rows, samples, noise)
    if not probes:
        return found
    dead = _dead(model, probes)
    if dead.any():
        found["dead"] = _DEAD.format(_named(dead))
    if np.count_nonzero(~dead) < 3:
        return found
    waves = PlaneWaves(proposer.responses[..., ~dead])
    probes = [each._replace(samples=each.samples[~dead]) for each in probes]
    signatures = calibration_checks.steady_signatures(probes)
    order = None if dead.any() else calibration_checks.better_order(waves, signatures)
    if order is not None:
        found["array"] = _MISWIRED.format(",".join(map(str, order)))
    elif calibration_checks.has_common_error(waves, signatures) or (
        not calibration_checks.has_plane_waves(waves, signatures)
        and calibration_checks.is_scrambled(waves, probes)
    ):
        found["array"] = _UNCALIBRATED
    return found


def _distinct(rows: Rows) -> Rows:
    """The rows, strongest first, that have no stronger one of their user at their delay."""
    rows = rows.take(np.argsort(-rows.power, kind="stable"))
    delay = rows.place[:, DELAY]
    same = (rows.user[:, None] == rows.user) & (np.abs(delay[:, None] - delay) < _SAME_DELAY)
    return rows.take(~np.tril(same, -1).any(axis=1))


def _by_slot(model: RayModel, rows: Rows) -> list[tuple[slice, Rows, np.ndarray]]:
    """The samples, rows and waveforms (row, time) of each slot that has a row."""
    found = []
    for users, times in model.sounding.slots(model.length):
        own = rows.take(np.isin(rows.user, users))
        if len(own.user):
            found.append((times, own, model.waveforms_and_slopes(own.user, own.place[:, DELAY])[0]))
    return found


def _lags(model: RayModel, rows: Rows, samples: np.ndarray) -> np.ndarray:
    """(antenna,) within each polarisation, since two may hear different paths."""
    judged = rows.user[np.sort(np.unique(rows.user, return_index=True)[1])[:_MOST_PROBES]]
    lags, slants, slots = np.zeros(samples.shape[1]), np.round(model.array.slant_deg), _by_slot(model, rows)
    for slant in np.unique(slants):
        profiles = []
        for times, own, waveforms in slots:
            heard = samples[:, slants == slant, times]
            for user in np.intersect1d(judged, own.user):
                others = waveforms[own.user != user][: waveforms.shape[1] // 3]
                profile = wiring_checks.delay_profile(heard, waveforms[own.user == user][0], others)
                profiles += [] if profile is None else [profile]
        # So may elements that face different ways, but hardly with the same lag for three users.
        if len(profiles) >= (3 if model.array.is_measured else 1):
            lags[slants == slant] = wiring_checks.lags(np.stack(profiles, axis=1))
    return lags


def _probes(model: RayModel, rows: Rows, samples: np.ndarray, noise: float) -> list[Probe]:
    """The samples along each strong row's waveform, with the other strong rows' waveforms nulled."""
    ranked: list[tuple[int, float, Probe]] = []
    for times, own, waveforms in _by_slot(model, rows):
        # Nulling half as many waveforms as there are samples doubles the noise.
        waveforms = waveforms[: max(waveforms.shape[1] // 2, 1)]
        gram = waveforms.conj() @ waveforms.T
        filters = np.linalg.solve(gram + 0.01 * np.eye(len(gram)), waveforms.conj())
        despread = (samples[..., times] @ filters.T.astype(np.complex64)).T
        energy, noises = squared(despread).sum(axis=(1, 2), dtype=float), noise * squared(filters).sum(axis=1)
        for n, user in enumerate(own.user[: len(energy)]):
            peers = energy[own.user[: len(energy)] == user]
            if energy[n] > max((1 + _LEAST_SNR) * noises[n] * despread[n].size, _PROBE_SPAN * peers.max()):
                probe = Probe(despread[n] / energy[n] ** 0.5, noises[n] / energy[n])
                ranked.append((int(np.sum(peers > energy[n])), probe.noise, probe))
    return [probe for *_, probe in sorted(ranked, key=lambda each: each[:2])[:_MOST_PROBES]]


def _dead(model: RayModel, probes: list[Probe]) -> np.ndarray:
    if model.array.is_measured:
        # Its elements may face different ways, so only silence counts.
        power = np.sum([squared(each.samples).sum(axis=1) for each in probes], axis=0)
        return power < 0.1 * sum(each.noise * each.samples.shape[1] for each in probes)
    bursts = probes[0].samples.shape[1]
    power = np.sum([squared(each.samples).sum(axis=1) - bursts * each.noise for each in probes], axis=0)
    error = float(np.sqrt(bursts * sum(each.noise**2 for each in probes)))
    return wiring_checks.dead(power, error, np.round(model.array.slant_deg), len(probes))


def _late_text(lags: np.ndarray, unit: str) -> str:
    which = lags != 0
    least, most = np.abs(lags[which]).min(), np.abs(lags[which]).max()
    amount = f"{most:g}" if least == most else f"{least:g} to {most:g}"
    way = "late" if lags.min() == 0 else "early" if lags.max() == 0 else "late or early"
    return _LATE.format(_named(which), f"{amount} {unit}{'s' * int(most != 1)} {way}")


def _named(antennas: np.ndarray) -> str:
    """Such as "antennas 1, 4, 5 (from 0) are". A run of more than four is given by its ends."""
    numbers = np.flatnonzero(antennas).tolist()
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda each: each[1] - each[0])]
    text = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 4 else ", ".join(map(str, run)) for run in runs)
    return f"antennas {text} (from 0) are" if len(numbers) > 1 else f"antenna {text} (from 0) is"
