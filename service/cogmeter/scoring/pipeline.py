"""The one pipeline: chunks and markers in, messages out. It has no I/O and no clock.

`Pipeline.push` gives a chunk to the `Preprocessor`, which returns hops of a quarter of a second.
Each hop goes to a `ModelRunner` for each model, and the estimates that come back get their headers
here. The pipeline knows a kind of estimate only by its row in `cogmeter.kinds`. Labels, trust and
learning belong to its `Wearer`. Whatever stores or records is among its `listeners`.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from cogmeter.dsp.filters import HOPS_PER_SECOND, bandwidth_hz
from cogmeter.dsp.preprocessing import LONGEST_BRIDGED_GAP_S, Break, Hop, Preprocessor
from cogmeter.dsp.quality import HopQuality
from cogmeter.eeg import Chunk, Marker, Message, SignalInfo
from cogmeter.electrodes import with_standard_names
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import LONGEST_WINDOW_S, SHORTEST_WINDOW_S
from cogmeter.scoring import events, feature_stream
from cogmeter.scoring.feature_options import GivenBands, feature_options
from cogmeter.scoring.labels import LabelRules
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.scoring.messages import MessageHeaders, quality_report
from cogmeter.scoring.replay_buffer import ReplayBuffer
from cogmeter.scoring.scorer import (
    Estimate,
    ModelRunner,
    Scorer,
    ScoringOptions,
    SittingStart,
    runners_for,
    withheld_window,
)
from cogmeter.scoring.trust import Trust
from cogmeter.scoring.wearer import Candidate, Wearer

BASELINE_SECONDS = ScoringOptions.baseline_seconds


class Pipeline:
    """Scores one headset. Its output does not depend on how the input is cut into chunks.

    Call `begin`, and then `push` and `mark` as signal and markers arrive, or `play` for a whole
    recording. It has no lock, so call it from one thread at a time.

    Parameters
    ----------
    models
        The models to run side by side, from `load_model` or `train`. Their names must differ.
        With `features`, there may be none.
    headset_id
        The `id` in every message.
    baseline_seconds
        How much clean signal makes the wearer's baseline. Estimates begin before it is complete.
    estimates_per_second
        The rate of workload estimates: 1, 2 or 4.
    mains_hz
        The mains frequency to remove, 50 or 60. None removes both.
    sittings
        When a resting sitting starts: whenever the headset is put on (`"wearing"`), only at
        `start_sitting` (`"request"`), or at the first signal (`"once"`).
    screening
        Whether a resting model gives class probabilities. They are a research indicator, and not a
        diagnosis.
    window_seconds
        How much signal a workload estimate rests on, from 2 to 10. None leaves each model the
        window that it was trained with.
    fixed_baseline
        Whether every load is measured from the baseline. Otherwise a model that can do so tracks
        the zero point, and its estimates say in `drift` how far that has moved.
    person
        The wearer's name. A model that was made for someone else has the trust `untested`.
    labels
        Markers of your own that begin or end a block of known load, each with a number from
        0 to 1, `low`, `medium`, `high` or `none`. Markers such as `label/0.5` always do.
    learn
        Whether labelled blocks also adapt the workload models. They always test them.
    features
        Whether to give messages of the kind `features` too: band power and indices. By default,
        any of the next three turns them on.
    feature_bands
        Such as `"theta,mu=8-12"` or `{"mu": (8, 12)}`, in Hz. The default is delta to gamma.
    feature_window_seconds
        How much signal they rest on, from 1 to 30. The default is `window_seconds`, or else 4.
    feature_extras
        `"wsst"`, `"covariance"` or both.

    Raises
    ------
    UserError
        If a setting is out of range, or two models have the same name.
    """

    def __init__(
        self,
        models: Sequence[Model],
        *,
        headset_id: str = "default",
        baseline_seconds: float = BASELINE_SECONDS,
        estimates_per_second: int = 4,
        mains_hz: int | None = None,
        sittings: SittingStart = "wearing",
        screening: bool = False,
        window_seconds: float | None = None,
        fixed_baseline: bool = False,
        person: str | None = None,
        labels: Mapping[str, str | float] | None = None,
        learn: bool = False,
        features: bool | None = None,
        feature_bands: GivenBands | None = None,
        feature_window_seconds: float | None = None,
        feature_extras: str | Sequence[str] = (),
    ) -> None:
        if not (math.isfinite(baseline_seconds) and baseline_seconds > 0):
            raise UserError(f"a baseline cannot last {baseline_seconds:g} s. Give more than 0.")
        if estimates_per_second not in (1, 2, 4):
            raise UserError(f"estimates_per_second is {estimates_per_second}. Give 1, 2 or 4.")
        if mains_hz not in (None, 50, 60):
            raise UserError(f"mains_hz is {mains_hz}. Give 50 or 60, or nothing to notch both.")
        if sittings not in get_args(SittingStart):
            raise UserError(
                f"sittings is {sittings!r}. Give one of {', '.join(get_args(SittingStart))}."
            )
        _check_unique_names(models)
        self.unix_offset_s: float | None = None
        """Unix time at t = 0. While it is None, messages have no `time`."""
        self._models = list(models)
        window_s = None if window_seconds is None else rounded_window_s(window_seconds)
        # These three serve the daemon, and are not part of the public interface.
        self.options = ScoringOptions(
            estimates_per_second=estimates_per_second,
            sittings=sittings,
            screening=screening,
            window_s=window_s,
            baseline_seconds=baseline_seconds,
            mains_hz=mains_hz,
            fixed_baseline=fixed_baseline,
            features=feature_options(
                features, feature_bands, feature_window_seconds, feature_extras, window_s
            ),
        )
        self.listeners: tuple[Callable[[events.Change], None], ...] = ()
        self.wearer = Wearer(
            person, LabelRules(labels or {}), self.options, self._announce, is_learning=learn
        )
        self.wearer.track(models)
        self._headers = MessageHeaders(headset_id)
        self._info: SignalInfo | None = None
        self._preprocessor: Preprocessor | None = None
        self._runners: list[ModelRunner] = []
        self._features: feature_stream.FeatureStream | None = None
        self._replay_buffer = ReplayBuffer()
        self._qualities: list[HopQuality] = []
        self._silence_reported = False
        self._unsent: list[Message] = []

    def begin(self, info: SignalInfo) -> None:
        """Says what the next chunks hold. With the same electrodes, the baseline is kept.

        Parameters
        ----------
        info
            The electrodes and sampling rate. Other electrodes, another device or another bandwidth
            start a new session, with a new baseline.

        Raises
        ------
        UserError
            If a channel is no electrode, or if there are no features and none of the models can
            use this source.
        """
        info = with_standard_names(info)
        if self._preprocessor and self._info and _is_same_session(self._info, info):
            self._preprocessor.resume(info)
        else:
            options = self.options
            runners = runners_for(self._models, info, options)
            if options.features:
                self._features = feature_stream.FeatureStream(
                    options.features, info, options.estimates_per_second
                )
            self._give_up_waiting(self._runners)
            self._runners, self._replay_buffer = runners, ReplayBuffer()
            self._preprocessor = Preprocessor(info, options.baseline_seconds, options.mains_hz)
            self.wearer.candidate = None
            for runner in runners:
                self._start(runner)
            self._announce(events.NewSession())
        self._info = info
        self._announce(events.Resume(rate_hz=info.rate_hz))

    @property
    def models(self) -> tuple[Model, ...]:
        """The models that run, in the order in which they were given."""
        return tuple(self._models)

    def set_models(self, models: Sequence[Model]) -> None:
        """Changes the models without a gap: a new one takes over the baseline and the window.

        Parameters
        ----------
        models
            All that are to run. A model that is running already keeps its state.

        Raises
        ------
        UserError
            If one cannot use this source, or two have the same name. Then nothing changes.
        """
        _check_unique_names(models)
        self._change_models(models)

    def _change_models(self, models: Sequence[Model], promoted: Candidate | None = None) -> None:
        known = [*([promoted.runner] if promoted else []), *self._runners]
        runners = [self._runner_for(x, self._info, known) for x in models] if self._info else []
        joining = [x.name for x in models if not any(x is running for running in self._models)]
        self._give_up_waiting([x for x in self._runners if x not in runners])
        self.wearer.track(models, promoted.tracker if promoted else None)
        for runner in runners:
            if runner not in known:
                self._start(runner)
                self._catch_up(runner)
        self._models, self._runners = list(models), runners
        self._announce(events.Joined(names=joining))

    @property
    def person(self) -> str | None:
        """The wearer, if they are named."""
        return self.wearer.name

    def set_person(self, person: str | None) -> None:
        """Names the wearer. Their labelled blocks are kept apart from anyone else's.

        Parameters
        ----------
        person
            Their name, in any letter case, or None if it is not known.
        """
        self.wearer.set_name(person)

    def set_learning(self, learn: bool) -> None:
        """Starts or stops learning from labelled blocks. What has been learnt stays.

        Parameters
        ----------
        learn
            As the keyword of that name.
        """
        self.wearer.set_learning(learn)

    def trust_in(self, model: Model) -> Trust:
        """Tells what is known of a workload model on this wearer. Any thread may call it.

        Parameters
        ----------
        model
            One of `models`.

        Returns
        -------
        Trust
            The level that its next estimate will carry, and the reason.
        """
        tracker = self.wearer.trackers.get(model.name)
        return tracker.trust if tracker else Trust("untested", "It is not running.")

    def label_status(self) -> dict[str, Message]:
        """The evidence from labelled blocks. Any thread may call it.

        Returns
        -------
        dict
            By the name of each workload model: its `trust` and the `reason`, the `label` in force,
            how many `blocks` count and how many were `right`, what is still `needed`, and the
            other fields that `cogmeter.scoring.trust` lists.
        """
        return {name: tracker.status for name, tracker in self.wearer.trackers.items()}

    def learnt_models(self, *, only_changed: bool = False) -> list[Model]:
        """Each workload model with what it has learnt from this wearer, to save or to run again.

        Parameters
        ----------
        only_changed
            Leave out the models that have learnt nothing since the last such call.
        """
        return self.wearer.learnt_models(only_changed=only_changed)

    # The next eight serve the daemon, recordings, reports and calibration, and are not public.

    @property
    def info(self) -> SignalInfo | None:
        """What `begin` was last given."""
        return self._info

    def push_hop(self, hop: Hop) -> list[Message]:
        """Scores a hop that another pipeline on the same source has preprocessed."""
        assert self._info
        return self._on_hop(hop, self._info)

    def states(self) -> list[events.State]:
        """What each workload model remembers beyond the baseline and the window."""
        return [s for x in self._runners if x.scorer and (s := x.scorer.state(x.model.name))]

    def restore(self, state: events.State, shift_s: float) -> None:
        """Gives one of `states` back to its model, with `shift_s` seconds added to its times."""
        for runner in self._runners:
            if runner.scorer and runner.model.name == state.model:
                runner.scorer.restore(state, shift_s)
        self._announce(events.Restored(state, shift_s))

    def after_sleep(self, slept_s: float) -> None:
        """Takes note of time that the samples' clock did not count."""
        self._unsent += self._ask(self._runners, lambda x: x.after_sleep(slept_s))

    def restart_counts(self) -> None:
        """Numbers the next message of each kind 0."""
        self._headers.restart()

    def set_candidate(self, model: Model | None) -> None:
        """Scores a workload model unpublished, from the present baseline on. None leaves none."""
        self.wearer.candidate = None
        if model and self._info:
            self._catch_up(self.wearer.start_candidate(model, self._info))

    def promote_candidate(self, model: Model) -> None:
        """Publishes the candidate as `model`, in place of its kind. Its session goes on."""
        models = [*(x for x in self._models if x.kind != model.kind), model]
        _check_unique_names(models)
        self._change_models(models, self.wearer.release_candidate(model))
        for state in self.states():
            if state.model == model.name:
                self._announce(state)

    def _runner_for(
        self, model: Model, info: SignalInfo, known: Sequence[ModelRunner]
    ) -> ModelRunner:
        if runner := next((runner for runner in known if runner.model is model), None):
            return runner
        runner = ModelRunner(model, info, self.options)
        if runner.refusal:
            raise UserError(runner.refusal)
        return runner

    def _start(self, runner: ModelRunner) -> None:
        runner.log_start()
        self.wearer.start_session(runner)

    def _catch_up(self, runner: ModelRunner) -> None:
        for hop in self._replay_buffer.replay():
            runner.push(hop)

    def _announce(self, change: events.Change) -> None:
        for listener in self.listeners:
            listener(change)

    def recent_hops(self) -> list[Hop]:
        """The last 11 s of preprocessed signal, for the console. Any thread may call it."""
        return list(self._replay_buffer.recent)

    @property
    def samples_wanted(self) -> int:
        """How many more samples bring the next messages."""
        return self._preprocessor.samples_wanted if self._preprocessor else 1

    def push(self, samples_uv: ArrayLike, times_s: ArrayLike) -> list[Message]:
        """Scores the next samples.

        Parameters
        ----------
        samples_uv
            (n_samples, n_channels) in µV, of any length. A lost value is NaN. The columns of
            `SignalInfo.auxiliary` may follow.
        times_s
            (n_samples,) in seconds, free of packet jitter. A step shows that samples were lost.

        Returns
        -------
        list of dict
            The estimates and quality reports that these samples complete. It is often empty.

        Raises
        ------
        UserError
            Before `begin`, if the shapes do not fit, or if a time is not finite.
        """
        if self._preprocessor is None or self._info is None:
            raise UserError("the pipeline does not know the signal yet. Call begin(info) first.")
        samples, times = np.asarray(samples_uv), np.asarray(times_s, dtype=float)
        expected = (times.size, len(self._info.channels))
        is_fitting = samples.shape in (expected, (times.size, self._info.n_columns))
        if times.ndim != 1 or (not is_fitting and samples.size + times.size):
            raise UserError(
                f"expected samples of shape (n_samples, n_channels) = {expected}, "
                f"got {samples.shape}."
            )
        if not np.isfinite(times).all():
            raise UserError("a sample's time is not a number. Give every sample its time.")
        messages, progress = self._take_unsent(), self._preprocessor.baseline_progress
        for piece in self._preprocessor.push(samples, times):
            if isinstance(piece, Break):
                messages += self._on_break(piece)
            else:
                messages += self._on_hop(piece, self._info)
        if times.size:
            is_baseline = self._preprocessor.baseline_progress > progress
            place = self._preprocessor.samples_into_second
            self._announce(
                events.Pushed(Chunk(samples, times), self._info.rate_hz, place, is_baseline)
            )
        return messages

    def mark(self, marker: Marker) -> list[Message]:
        """Takes a marker, before its samples or up to 30 s after them.

        Parameters
        ----------
        marker
            The event, on the same clock as the samples. A label takes effect 1 s after its time.

        Returns
        -------
        list of dict
            Its estimates, if the signal has already arrived. Otherwise `push` returns them.

        Raises
        ------
        UserError
            If the marker's time is not finite.
        """
        if not math.isfinite(marker.time_s):
            raise UserError("a marker's time is not a number. Give every marker its time.")
        self.wearer.mark(marker)
        if marker.text.startswith(LABEL_PREFIX):
            return []  # It is no stimulus, whatever markers a model takes.
        return self._ask(self._runners, lambda scorer: scorer.mark(marker))

    def finish(self) -> list[Message]:
        """Ends the signal.

        Returns
        -------
        list of dict
            The messages for the markers, groups of trials and sitting that were still waiting.
        """
        self.wearer.advance(math.inf)
        self._give_up_waiting(self._runners)
        return self._take_unsent()

    def _give_up_waiting(self, leaving: Sequence[ModelRunner]) -> None:
        self._unsent += self._ask(leaving, lambda x: x.give_up(math.inf, "the signal ended"))

    def _take_unsent(self) -> list[Message]:
        unsent, self._unsent = self._unsent, []
        return unsent

    def play(self, chunks: Iterable[Chunk], markers: Iterable[Marker] = ()) -> Iterator[Message]:
        """Scores a whole recording: `push`, `mark` in step with it, and `finish`.

        Parameters
        ----------
        chunks
            The signal in order of time, as from `Recording.chunks`. Call `begin` first.
        markers
            The recording's markers, in any order.

        Returns
        -------
        iterator of dict
            The messages, made as they are read.
        """
        waiting = deque(sorted(markers))
        for samples_uv, times_s in chunks:
            while waiting and len(times_s) and waiting[0].time_s <= times_s[-1]:
                yield from self.mark(waiting.popleft())
            yield from self.push(samples_uv, times_s)
        for marker in waiting:
            yield from self.mark(marker)
        yield from self.finish()

    def no_signal(self, t: float, reason: str) -> list[Message]:
        """Reports that no samples arrive. The caller has the clock, so it decides when.

        Parameters
        ----------
        t
            The present time in seconds, on the samples' clock.
        reason
            The cause in words, which the messages carry as `reason`.

        Returns
        -------
        list of dict
            A `no_signal` message for each sliding-window model and each waiting marker, and for
            features and quality.
        """
        self._silence_reported = True
        self.wearer.advance(t)
        progress = self._preprocessor.baseline_progress if self._preprocessor else 0.0
        withheld = [
            self._message(model, Estimate(t, withheld_window(model, "no_signal", reason, progress)))
            for model in self._models
            if KINDS[model.kind].timing == "window"
        ]
        if features := self.options.features:
            channels = self._info.channels if self._info else ()
            fields = features.withheld(channels, "no_signal", reason)
            withheld.append(self._wrap(feature_stream.KIND, t, fields))
        report = {"state": "no_signal", "reason": reason, "quality": 0.0, "channels": {}}
        return [
            *self._take_unsent(),
            *withheld,
            *self._ask(self._runners, lambda x: x.give_up(t - LONGEST_BRIDGED_GAP_S, reason)),
            self._wrap("quality", t, report),
        ]

    def retake_baseline(self) -> None:
        """Drops the baseline, and gathers another from the next clean signal."""
        self._replay_buffer.forget_baseline()
        if self._preprocessor:
            self._preprocessor.retake_baseline()
        candidate = self.wearer.candidate
        for runner in [*self._runners, *([candidate.runner] if candidate else [])]:
            if runner.scorer:
                runner.scorer.retake_baseline()
        self._announce(events.NewBaseline())

    def start_sitting(self) -> None:
        """Begins a resting sitting now, in place of any in progress.

        Raises
        ------
        UserError
            Before `begin`, or if no resting model runs.
        """
        if not self._sitting_scorers():
            raise UserError(
                "a sitting needs a headset that sends signal, and the model 'rest' running on it."
            )
        for scorer in self._sitting_scorers():
            scorer.start_sitting()

    def cancel_sitting(self) -> None:
        """Drops the sitting in progress, if there is one, without a message."""
        for scorer in self._sitting_scorers():
            scorer.cancel_sitting()

    @property
    def sitting_progress(self) -> float | None:
        """0 to 1 while a sitting runs."""
        return next((scorer.sitting_progress for scorer in self._sitting_scorers()), None)

    def _sitting_scorers(self) -> list[Scorer]:
        return [
            runner.scorer
            for runner in self._runners
            if runner.scorer and KINDS[runner.model.kind].timing == "sitting"
        ]

    def _ask(
        self, runners: Sequence[ModelRunner], call: Callable[[Scorer], list[Estimate]]
    ) -> list[Message]:
        return [
            self._message(runner.model, estimate)
            for runner in runners
            if runner.scorer
            for estimate in call(runner.scorer)
        ]

    def _message(self, model: Model, estimate: Estimate) -> Message:
        fields = {"model": model.name, **estimate.fields}
        if KINDS[model.kind].measures_load:
            fields |= self.wearer.trust_fields(model)
        return self._wrap(model.kind, estimate.t, fields)

    def _on_break(self, gap: Break) -> list[Message]:
        gap_s = gap.next_time_s - gap.last_time_s
        if gap_s < 0 or self._silence_reported:
            return []
        return self.no_signal(
            gap.last_time_s + LONGEST_BRIDGED_GAP_S, f"no samples for {gap_s:.1f} s"
        )

    def _on_hop(self, hop: Hop, info: SignalInfo) -> list[Message]:
        self._silence_reported = False
        self._announce(events.Preprocessed(hop))
        self._replay_buffer.add(hop)
        t = hop.newest_time_s
        self.wearer.advance(t)
        if self.wearer.candidate:
            self.wearer.candidate.runner.push(hop)
        messages = [
            self._message(runner.model, x) for runner in self._runners for x in runner.push(hop)
        ]
        if self._features:
            messages += [self._wrap(feature_stream.KIND, *x) for x in self._features.push(hop)]
        self._qualities = [hop.quality] if hop.is_first else [*self._qualities, hop.quality]
        if len(self._qualities) == HOPS_PER_SECOND:
            messages.append(
                self._wrap("quality", t, quality_report(info.channels, self._qualities))
            )
            self._qualities = []
        return messages

    def _wrap(self, kind: str, t: float, fields: Message) -> Message:
        return self._headers.wrap(kind, t, self.unix_offset_s, fields)


def check_has_output(pipeline: Pipeline) -> None:
    if not (pipeline.models or pipeline.options.features):
        raise UserError("no model runs, so there would be no estimate. Add --features, or a model.")


def rounded_window_s(wanted_s: float) -> float:
    """The nearest window to `wanted_s`, in seconds, that is a whole number of hops."""
    if not SHORTEST_WINDOW_S <= wanted_s <= math.ceil(LONGEST_WINDOW_S):
        raise UserError(f"a window cannot last {wanted_s:g} s. Give from 2 to 10.")
    return min(round(wanted_s * HOPS_PER_SECOND) / HOPS_PER_SECOND, LONGEST_WINDOW_S)


def _is_same_session(before: SignalInfo, now: SignalInfo) -> bool:
    return (
        before.channels == now.channels
        and before.auxiliary == now.auxiliary
        and before.device == now.device
        and bandwidth_hz(before) == bandwidth_hz(now)
    )


def _check_unique_names(models: Sequence[Model]) -> None:
    names = [model.name for model in models]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(
            f"two models are called '{twice[0]}', so their messages could not be told apart. "
            "Give each model once, or train one with another --name."
        )
