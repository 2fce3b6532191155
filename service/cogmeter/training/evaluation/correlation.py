"""How load relates to a number that each block has, such as a rating or a reaction time.

Two series that both drift correlate by luck far more often than Spearman's own p says. So the test
regresses the ranks of the load on those of the number and on a trend in time, with errors that are
partly a slow wander (first-order autoregressive). A few blocks cannot show how slow that is, so the
result is averaged over the possibilities, each weighed by its restricted likelihood.
`benchmarks/measures.py` shows how often luck passes.

Among several people each counts once: their adjusted correlations go into a t-test.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import fft, stats

from cogmeter.eeg import Floats

FEWEST_PEOPLE, FEWEST_BLOCKS = 3, 5
_FEWEST_FOR_A_CURVE = 12
"""With fewer blocks, the trend is a straight line."""
_PERSISTENCES = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_WANDERING_SHARES = (0.25, 0.5, 0.75, 0.9, 1.0)
_TINY = 1e-9


class Blocks(NamedTuple):
    """One person's blocks in order of time. Each is (n_blocks,)."""

    values: Floats
    loads: Floats
    tested_loads: Floats
    """The loads for the test, which may allow for the window's delay."""


@dataclass(frozen=True)
class Correlation:
    """Spearman's correlation of load with a number, and its two-sided test."""

    blocks: int
    correlation: float | None = None
    """Of several people, the mean of their own. None if the number or the load never changes."""
    adjusted_correlation: float | None = None
    """What is left once time is allowed for."""
    p: float | None = None
    """Of the adjusted correlation. None with too few units, and 1 if time explains the number."""
    unit: Literal["blocks", "people"] = "blocks"
    is_between_people: bool = False
    """Whether each person has one value, so that people are ranked by their mean load."""
    people: dict[str, "Correlation"] = field(default_factory=dict)

    @property
    def n_units(self) -> int:
        if self.unit == "blocks":
            return self.blocks
        return sum(
            self.is_between_people or x.correlation is not None for x in self.people.values()
        )

    def as_json(self) -> dict[str, Any]:
        found: dict[str, Any] = asdict(self) | {"n": self.n_units}
        own = ("blocks", "correlation", "adjusted_correlation", "p")
        return found | {
            "people": {who: {k: x[k] for k in own} for who, x in found["people"].items()}
        }

    def describe(self, name: str) -> str:
        """A sentence or two on how the load relates to the number called `name`."""
        if self.correlation is None:
            few = self.blocks < 2
            cause = "fewer than two blocks have both" if few else "one of them never changes"
            return f"The load cannot be compared with {name}: {cause}."
        how = "between" if self.is_between_people else "over"
        figure = f"rank correlation {_signed(self.correlation)} {how} {self.n_units} {self.unit}"
        if self.p is None:
            needed = FEWEST_PEOPLE if self.unit == "people" else FEWEST_BLOCKS
            cause = f"That takes {needed} {self.unit}"
            if self.n_units >= needed:
                cause = "Each person needs three blocks, or the order must vary between people"
            return f"The load cannot be tested against {name} ({figure}). {cause}."
        if self.adjusted_correlation is None:
            return f"The load cannot be tested against {name}, which only follows time ({figure})."
        p = "p < 0.001" if self.p < 0.001 else f"p = {self.p:.3f}"
        if not self.is_between_people:
            p = f"{_signed(self.adjusted_correlation)} allowing for time, {p}"
        if self.p >= 0.05:
            return f"No relation is shown between the load and {name} ({figure}; {p})."
        side = "higher" if self.adjusted_correlation > 0 else "lower"
        return f"The load was {side} where {name} was higher ({figure}; {p})."


def correlate(people: Mapping[str, Blocks]) -> Correlation:
    """With blocks as the unit for one person, and otherwise with people."""
    absent = {who: Correlation(0) for who, x in people.items() if not len(x.values)}
    people = {who: x for who, x in people.items() if who not in absent}
    own = {who: _of_one_person(x) for who, x in people.items()}
    if len(own) < 2:
        return next(iter(own.values()), Correlation(0))
    n_blocks = sum(x.blocks for x in own.values())
    if not any(np.ptp(x.values) for x in people.values()):
        values, loads = np.array([(x.values[0], x.loads.mean()) for x in people.values()]).T
        found = _spearman(values, loads)
        p = None if found is None or len(own) < FEWEST_PEOPLE else _p_between(values, loads)
        return Correlation(n_blocks, found, found, p, "people", True, own)
    plain = {who: x.correlation for who, x in own.items() if x.correlation is not None}
    adjusted = [x.adjusted_correlation for x in own.values() if x.adjusted_correlation is not None]
    mean, p = fmean(adjusted) if adjusted else None, None
    if len(adjusted) >= FEWEST_PEOPLE:
        p = _p_of_mean(adjusted)
    elif len(plain) >= FEWEST_PEOPLE:
        mean, p = _across_orders([people[who] for who in plain], list(plain.values()))
    found = fmean(plain.values()) if plain else None
    return Correlation(n_blocks, found, mean, p, "people", people=own | absent)


def _of_one_person(blocks: Blocks) -> Correlation:
    n = len(blocks.values)
    if (plain := _spearman(blocks.values, blocks.loads)) is None:
        return Correlation(n)
    adjusted, p = _allowing_for_time(blocks.values, blocks.tested_loads)
    return Correlation(n, plain, adjusted, p if n >= FEWEST_BLOCKS else None)


def _spearman(first: Floats, second: Floats) -> float | None:
    if not (np.ptp(first) and np.ptp(second)):
        return None
    return float(np.corrcoef(stats.rankdata(first), stats.rankdata(second))[0, 1])


def _allowing_for_time(values: Floats, loads: Floats) -> tuple[float | None, float]:
    """The partial correlation of the ranks, and its p."""
    n = len(values)
    trend = np.vander(np.linspace(-1, 1, n), 3 if n >= _FEWEST_FOR_A_CURVE else 2)
    columns = np.column_stack([trend, stats.rankdata(values) / n, stats.rankdata(loads) / n])
    ranks = columns[:, -2:]
    left = np.abs(ranks - trend @ np.linalg.lstsq(trend, ranks)[0]).max(axis=0)
    if left.min() < _TINY:
        return None, 1.0
    # The cosine transform makes stationary errors all but independent, so no n by n matrix is made.
    columns, cosines = fft.dct(columns, norm="ortho", axis=0), np.cos(np.pi * np.arange(n) / n)
    wanders = [(1 - x**2) / (1 + x**2 - 2 * x * cosines) for x in _PERSISTENCES]
    mixed = [1 - share + share * x for x in wanders for share in _WANDERING_SHARES]
    spectra = np.array([np.ones(n), *(mixed if n >= FEWEST_BLOCKS else ())])
    factors = np.asarray(np.linalg.qr(columns / np.sqrt(spectra)[:, :, None], mode="r"))
    pivots = np.diagonal(factors, axis1=1, axis2=2)
    k, df = trend.shape[1], n - trend.shape[1] - 1
    explained = factors[:, k, -1] * np.sign(pivots[:, k])
    if not df:
        return float(np.sign(explained[0])), 1.0
    residual = np.maximum(np.abs(pivots[:, -1]), _TINY)
    log_likelihood = -np.log(spectra).sum(axis=1) / 2 - df * np.log(residual)
    log_likelihood -= np.log(np.abs(pivots[:, :-1])).sum(axis=1)
    weights = np.exp(log_likelihood - log_likelihood.max())
    weights /= weights.sum()
    t = explained / residual * np.sqrt(df)
    tails = (weights @ stats.t.cdf(side * t, df) for side in (1, -1))
    return float(weights @ (explained / np.hypot(explained, residual))), float(2 * min(tails))


def _p_of_mean(correlations: Sequence[float]) -> float:
    """A few people can agree exactly by luck, so p is then that of their signs."""
    if np.ptp(correlations) < _TINY:
        return 2 / 2 ** len(correlations) if abs(correlations[0]) > _TINY else 1.0
    return float(stats.ttest_1samp(correlations, 0).pvalue)


def _across_orders(
    people: Sequence[Blocks], correlations: Sequence[float]
) -> tuple[float | None, float | None]:
    """Where nobody's own blocks can tell the number from time, people with opposite orders can."""
    rises = np.array([_spearman(x.values, np.arange(float(len(x.values)))) or 0 for x in people])
    if not np.ptp(rises):
        return None, 1.0
    if np.ptp(correlations) < _TINY:
        return correlations[0], _p_of_mean(correlations)
    line = stats.linregress(rises, correlations)
    t = abs(line.intercept) / max(line.intercept_stderr, _TINY)
    return float(np.clip(line.intercept, -1, 1)), float(2 * stats.t.sf(t, len(people) - 2))


def _p_between(values: Floats, loads: Floats) -> float:
    """SciPy's usual approximation gives 0 for three people who happen to be in order."""
    ranks = stats.rankdata(values), stats.rankdata(loads)
    method = stats.PermutationMethod(rng=np.random.default_rng(0)) if len(values) < 10 else None
    return float(stats.pearsonr(*ranks, method=method).pvalue)


def _signed(value: float) -> str:
    return f"{value:+z.2f}".replace("-", "−").replace("+0.00", "0.00")
