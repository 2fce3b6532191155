"""How often the trend flags a stable person, and how soon a slowing, in simulated years.

python benchmarks/trend.py [--people 400] [--years 5] [--seed 2]

Every size here is an assumption: none was fitted to people who were followed over months.

A stable person sits on 85% of days, with heavy-tailed noise that is correlated from day to day
(0.5) and between indicators, two week-long illnesses and one holiday a year, seasons of ±0.05 Hz,
and ageing of 0.02 Hz a year. A slowing lowers the alpha peak and shifts the bands with it, from day
180. No sitting is held.

Each sitting of a stable person has an oddball run and a 40 Hz run. People's responses range from
lost in the noise to clear in one run. They wander from day to day by 15% and 12 ms, shrink by 30%
and come 30 ms later in an illness, follow the seasons, and age by 1% and 1 ms a year. The earphones
are silent in 3% of runs. The median P300 is 2 µV, with an error of 1 µV in one run, as in the
public auditory runs of a Muse. Its noise is smooth in time, and its level varies between runs.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import erfc, gammaincc

from cogmeter.features.oddball import TIMES_S
from cogmeter.features.resting import BANDS_HZ
from cogmeter.people.evoked import evoked_trend
from cogmeter.people.history import RUN_KINDS, Entry
from cogmeter.people.trend import trend_of

START = datetime(2021, 1, 1, 12).astimezone(UTC)
DEVICE = {"profile": "simulated", "electrodes": ["AF7", "AF8", "TP9", "TP10"]}

# Six quantities: the log power of each band, then the peak alpha frequency in Hz.
USUAL = np.array([*np.log([0.28, 0.17, 0.22, 0.15, 0.18]), 9.6])
BETWEEN_PEOPLE_SD = np.array([0.3, 0.3, 0.4, 0.4, 0.3, 0.7])
OWN_SD = np.array([0.16, 0.10, 0.16, 0.16, 0.13, 0.17])
DROWSINESS_SD = np.array([0.08, 0.10, -0.06, -0.12, -0.06, -0.12])
"""One cause that moves them all, as slowing does: the hardest noise to tell from it."""
SLOWING_PER_HZ = np.array([0.3, 0.55, -0.1, -0.5, -0.3, -1.0])
ILLNESS_HZ = 1.0
AGEING_HZ_PER_YEAR = 0.02


@dataclass(frozen=True)
class Scenario:
    slowing_hz_per_year: float = 0.0
    step_hz: float = 0.0
    noise: float = 1.0
    day_to_day_correlation: float = 0.5
    season_hz: float = 0.05
    sitting_share: float = 0.85
    illnesses_per_year: float = 2
    illness_days: int = 7
    onset_day: int = 180
    response_share: float = 1.0
    """What is left of both responses from the onset."""
    p300_delay_s: float = 0.0

    @property
    def slows(self) -> bool:
        return bool(self.slowing_hz_per_year or self.step_hz)

    @property
    def changes(self) -> bool:
        return self.slows or self.response_share != 1 or self.p300_delay_s != 0


STABLE = Scenario()
SCENARIOS = {
    "Stable": STABLE,
    "Stable, 1.5 times the noise": Scenario(noise=1.5),
    "Stable, correlation 0.8 between days": Scenario(day_to_day_correlation=0.8),
    "Stable, seasons of ±0.2 Hz": Scenario(season_hz=0.2),
    "Stable, two sittings a week": Scenario(sitting_share=2 / 7),
    # The rule was not tuned on the next three. Keep it so.
    "Stable, correlation 0.85, seasons of ±0.15 Hz": Scenario(
        day_to_day_correlation=0.85, season_hz=0.15
    ),
    "Stable, seasons of ±0.25 Hz, 0.8 times the noise": Scenario(season_hz=0.25, noise=0.8),
    "Stable, correlation 0.7, every other day, three illnesses a year": Scenario(
        day_to_day_correlation=0.7, sitting_share=0.5, illnesses_per_year=3
    ),
    "Slowing by 0.25 Hz a year": Scenario(slowing_hz_per_year=0.25),
    "Slowing by 0.5 Hz a year": Scenario(slowing_hz_per_year=0.5),
    "Slowing by 1 Hz a year": Scenario(slowing_hz_per_year=1.0),
    "Slowing by 1 Hz a year, from day 30": Scenario(slowing_hz_per_year=1.0, onset_day=30),
    "Slowing by 1 Hz at once": Scenario(step_hz=1.0),
    "Both responses fall to a quarter": Scenario(response_share=0.25),
    "The P300 comes 80 ms later": Scenario(p300_delay_s=0.08),
}


def simulate(rng: np.random.Generator, n_days: int, scenario: Scenario = STABLE) -> list[Entry]:
    """One person's sittings."""
    days, carry = np.arange(n_days), scenario.day_to_day_correlation
    shocks = rng.standard_t(4, (n_days, 7)) / np.sqrt(2)  # Heavy tails, unit variance.
    wander = lfilter([np.sqrt(1 - carry**2)], [1, -carry], shocks, axis=0)
    noise = wander[:, :6] * OWN_SD + wander[:, 6:] * DROWSINESS_SD
    noise *= scenario.noise * rng.lognormal(0, 0.25)

    is_ill = _spells(rng, n_days, scenario.illnesses_per_year, scenario.illness_days)
    slowed_hz = (
        ILLNESS_HZ * is_ill
        + AGEING_HZ_PER_YEAR * days / 365
        + scenario.season_hz * np.sin(2 * np.pi * (days / 365 + rng.random()))
        + scenario.slowing_hz_per_year * np.maximum(days - scenario.onset_day, 0) / 365
        + scenario.step_hz * (days >= scenario.onset_day)
    )
    values = rng.normal(USUAL, BETWEEN_PEOPLE_SD) + noise + slowed_hz[:, None] * SLOWING_PER_HZ
    power = np.exp(values[:, :5])
    shares = (power / power.sum(axis=1, keepdims=True)).tolist()

    sits = (rng.random(n_days) < scenario.sitting_share) & ~_spells(rng, n_days, 1, 14)
    has_failed, has_peak = rng.random(n_days) < 0.05, rng.random(n_days) > 0.05
    return [
        sitting(day, None if has_failed[day] else shares[day], values[day, 5] * has_peak[day])
        for day in days[sits].tolist()
    ]


def simulate_runs(
    rng: np.random.Generator,
    days: list[int],
    scenario: Scenario = STABLE,
    strength: float | None = None,
) -> list[Entry]:
    """An oddball run and a 40 Hz run on each day. `strength` scales this person's responses."""
    n_days, carry, at = days[-1] + 1, scenario.day_to_day_correlation, np.array(days)
    strengths = rng.lognormal(0, 0.5, 2) if strength is None else np.full(2, strength)
    shocks = rng.standard_t(4, (n_days, 3)) / np.sqrt(2)
    wander = scenario.noise * lfilter([np.sqrt(1 - carry**2)], [1, -carry], shocks, axis=0)[at]
    unwell = _spells(rng, n_days, scenario.illnesses_per_year, scenario.illness_days)[at]
    unwell = unwell + scenario.season_hz * np.sin(2 * np.pi * (at / 365 + rng.random()))
    has_begun = at >= scenario.onset_day
    share = (1 - 0.3 * unwell) * (1 - 0.01 * at / 365) * (rng.random(len(at)) > 0.03)
    share *= np.where(has_begun, scenario.response_share, 1)
    sizes = strengths * share[:, None] * np.exp(0.15 * wander[:, :2])
    latency_s = rng.normal(0.38, 0.03) + 0.012 * wander[:, 2] + 0.03 * unwell + 0.001 * at / 365
    latency_s += scenario.p300_delay_s * has_begun

    error_uv = scenario.noise * rng.lognormal(0, 0.25, len(at))
    noise = gaussian_filter1d(rng.normal(size=(len(at), 2, len(TIMES_S))), 1.0, mode="wrap")
    bumps = np.exp(-0.5 * ((TIMES_S - latency_s[:, None]) / 0.05) ** 2)
    waves_uv = -2.0 * sizes[:, :1, None] * bumps[:, None] * np.array([[1], [0.8]])
    waves_uv += noise * (error_uv / noise.std())[:, None, None]
    scores = abs(waves_uv[..., 14:26]).max(axis=(1, 2)) / error_uv
    p300_p = np.clip(24 * erfc(scores / np.sqrt(2)), 2e-4, 1)
    # The best of four electrodes, over 30 trials.
    snr = (rng.noncentral_chisquare(60, 120 * sizes[:, 1] ** 2, (4, len(at))) / 60).max(axis=0)
    assr_p = np.minimum(4 * gammaincc(30, 30 * snr), 1)

    runs, times_s, common = [], TIMES_S.tolist(), {"state": "ok", "device": DEVICE}
    for n, (day, wave_uv) in enumerate(zip(days, waves_uv.round(2).tolist(), strict=True)):
        difference = {
            "times_s": times_s,
            "uv": dict(zip(("TP9", "TP10"), wave_uv, strict=True)),
            "error_uv": dict.fromkeys(("TP9", "TP10"), [float(error_uv[n])] * len(times_s)),
        }
        for kind, fields in [
            ("oddball", {"p": float(p300_p[n]), "difference": difference}),
            ("assr", {"p": float(assr_p[n]), "snr": float(snr[n]), "trials": 30}),
        ]:
            fields = {"kind": kind, "phase_coherence": 0.3, **common, **fields}
            runs.append(Entry(kind, START + timedelta(day, 300), fields))
    return runs


def _spells(rng: np.random.Generator, n_days: int, per_year: float, length_days: int) -> np.ndarray:
    return np.convolve(rng.random(n_days) < per_year / 365, np.ones(length_days))[:n_days] > 0


def sitting(day: float, shares: list[float] | None, peak_hz: float, device=DEVICE) -> Entry:
    """It has failed without `shares`, and has no alpha peak if `peak_hz` is 0."""
    features = shares and {
        "relative_power": {"all": dict(zip(BANDS_HZ, shares, strict=True))},
        "theta_alpha_ratio": shares[1] / (shares[2] + shares[3]),
        "peak_alpha_hz": float(peak_hz) or None,
    }
    fields = {"state": "ok" if shares else "poor_signal", "features": features, "device": device}
    return Entry("rest", START + timedelta(day), fields)


def flag_days(sittings: list[Entry], *, slowing_only: bool = False) -> tuple[list[int], list[int]]:
    """On which days a flag was raised, and on which one became lasting, on any indicator."""
    first: date = START.astimezone().date()
    trends = [trend_of([x for x in sittings if x.kind == "rest"])]
    trends += [evoked_trend(sittings, kind) for kind in RUN_KINDS]
    flags = [
        flag
        for trend in trends
        for track in trend.current
        for flag in track.flags
        if not slowing_only or flag.side == track.indicator.slowing
    ]
    return (
        sorted((flag.raised - first).days for flag in flags),
        sorted((flag.lasting - first).days for flag in flags if flag.lasting),
    )


def delays_days(scenario: Scenario, n_people: int, n_days: int, seed: int) -> np.ndarray:
    """(n_people, 2): to the first flag and to the first lasting one; infinite without one.

    With a change, only flags after its onset count, and with a slowing only those in its direction.
    """
    rng, runs_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    slows, onset = scenario.slows, scenario.onset_day if scenario.changes else 0

    def person() -> list[Entry]:
        sittings = simulate(rng, n_days, scenario)
        days = [(x.time - START).days for x in sittings]
        return sittings if slows else sittings + simulate_runs(runs_rng, days, scenario)

    people = (person() for _ in range(n_people))
    return np.array(
        [
            [next((day - onset for day in days if day >= onset), np.inf) for days in levels]
            for levels in (flag_days(each, slowing_only=slows) for each in people)
        ]
    )


def print_reliability(n_people: int, seed: int) -> None:
    """A measure that is not reliable cannot be flagged, so the tables need this beside them."""
    rng, pools_days = np.random.default_rng(seed), defaultdict(list)
    for _ in range(n_people):
        runs = simulate_runs(rng, np.flatnonzero(rng.random(365) < STABLE.sitting_share).tolist())
        for track in (x for kind in RUN_KINDS for x in evoked_trend(runs, kind).current):
            if track.pooling and track.pooling.is_reliable:
                pools_days[track.indicator.title].append(track.pooling.days)
    print("\n| Measure | Reliable within a year | Median days in a pool |\n|---|---|---|")
    for title, days in sorted(pools_days.items()):
        print(f"| {title} | {len(days) / n_people:.0%} | {np.median(days):g} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=400, help="a quarter as many change")
    parser.add_argument("--years", type=int, default=5)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    print("| Simulated people | Ever flagged | Ever lasting | Days to a flag | Days to lasting |")
    print("|---|---|---|---|---|")
    for name, scenario in SCENARIOS.items():
        changes = scenario.changes
        n_people = max(options.people // 4, 1) if changes else options.people
        delays = delays_days(scenario, n_people, 365 * options.years, options.seed)
        cells = [f"{share:.1%}" for share in np.isfinite(delays).mean(axis=0)]
        for median, ninth in np.quantile(delays, [0.5, 0.9], axis=0, method="higher").T:
            cells.append(f"{median:.0f} ({ninth:.0f})".replace("inf", "never") if changes else "")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print_reliability(options.people, options.seed)


if __name__ == "__main__":
    main()
