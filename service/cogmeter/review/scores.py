"""`cogmeter.score`: the command of that name, for a notebook."""

import contextlib
import threading
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

from threadpoolctl import threadpool_limits

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.kinds import timing_of
from cogmeter.review.export import MarkerColumns, csv_table
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.scoring.feature_stream import feature_columns
from cogmeter.sources.recordings.recording import RecordingSource

if TYPE_CHECKING:
    import pandas

_FIRST_COLUMNS = ("v", "id", "kind", "seq", "t", "time", "model", "state", "reason", "quality")
_NUMBERS = ("load", "drift")
_LIMITING_BLAS = threading.Lock()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """On matrices so small, more threads would only spin.

    Only one call at a time sets the limit. A second would take it for the program's own setting,
    and put it back for good.
    """
    with contextlib.ExitStack() as stack:
        if _LIMITING_BLAS.acquire(blocking=False):
            stack.callback(_LIMITING_BLAS.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield


class Scores(Sequence[Message]):
    """The messages of one recording, as dicts in order of time. `score` makes one."""

    def __init__(
        self, playback: Playback, conditions: Collection[str], *, quality: bool, as_csv: bool
    ) -> None:
        with _one_blas_thread():
            self._messages = [x for x in playback.messages() if quality or timing_of(x)]
        self._table = csv_table(playback, self._messages, conditions) if as_csv else None
        self._rows = list(self._table.rows) if self._table else []
        conditions = conditions or playback.conditions
        self._markers = MarkerColumns(playback.recording.markers, playback.label_rules, conditions)

    @overload
    def __getitem__(self, index: int) -> Message: ...
    @overload
    def __getitem__(self, index: slice) -> list[Message]: ...
    def __getitem__(self, index: int | slice) -> Message | list[Message]:
        return self._messages[index]

    def __len__(self) -> int:
        return len(self._messages)

    def __repr__(self) -> str:
        kinds = ", ".join(dict.fromkeys(x["kind"] for x in self._messages))
        return f"<Scores: {len(self)} messages{f' ({kinds})' if kinds else ''}>"

    def to_data_frame(self) -> "pandas.DataFrame":
        """A row for each message, and a column for each field that holds one value.

        Returns
        -------
        pandas.DataFrame
            It also has `marker`, `condition` and `label`, as the command's CSV does; each class's
            probability, as `probability_high`; and features, as `Fz_theta` and `engagement`. A
            withheld number is NaN. After `format="csv"`, it is the table that the command prints.
        """
        import pandas  # It is slow to import, and nothing else needs it.

        if self._table:
            frame = pandas.DataFrame(self._rows, columns=self._table.columns)
            numbers = {*_NUMBERS, *self._table.feature_columns}
        else:
            frame = pandas.DataFrame(list(self._flat_rows()) or {x: [] for x in _FIRST_COLUMNS})
            first = next((x for x in self._messages if "power_uv2" in x), None)
            numbers = {*_NUMBERS, *(feature_columns(first) if first else ())}
        # A column that is withheld throughout would otherwise hold None, which has no mean.
        return frame.astype({name: float for name in frame if name in numbers})

    def _flat_rows(self) -> Iterator[Message]:
        nested = {name for x in self._messages for name in x if isinstance(x[name], dict | list)}
        nested |= {"probabilities", "power_uv2", "indices", "wsst_power_uv2", "covariance_uv2"}
        for message in self._messages:
            yield {
                **{name: value for name, value in message.items() if name not in nested},
                **self._markers.at(message["t"]),
                **{f"probability_{x}": p for x, p in (message.get("probabilities") or {}).items()},
                **(feature_columns(message) if "power_uv2" in message else {}),
            }


def score(
    source: RecordingSource,
    *,
    quality: bool = False,
    condition: str | Sequence[str] | None = None,
    format: str = "json",
    **options: Any,
) -> Scores:
    """Runs a recording through the daemon's pipeline, as the command `cogmeter score` does.

    Parameters
    ----------
    source
        The path of a recording, or an `mne.io.Raw`, which is not changed. See `open_recording`.
    quality
        Whether the reports on each electrode's quality are among the messages.
    condition
        The markers that begin a condition, for the column `condition`. The default is all but
        labels and stimuli.
    format
        With `"csv"`, `to_data_frame` gives the command's CSV: a row for each workload estimate,
        with the features beside it.
    **options
        Any other option in `cogmeter score --help`, with `_` for `-`, such as
        `baseline_seconds=20` or `features=True`. An option that can be repeated takes one value or
        a list. `model` also takes a `Model`, `label` and `feature_bands` a dict, and `events` a
        `pandas.DataFrame`.

    Returns
    -------
    Scores
        A sequence of the messages that the command prints, with `to_data_frame()`. Warnings go to
        the logger `cogmeter`.

    Raises
    ------
    UserError
        If the recording, a model or an option cannot be used.

    Examples
    --------
    >>> table = cogmeter.score(raw, baseline_seconds=20).to_data_frame()
    >>> table.groupby("condition")["load"].mean()
    """
    if format not in ("json", "csv"):
        raise UserError(f"format is {format!r}. Give 'json' or 'csv'.")
    conditions = [condition] if isinstance(condition, str) else list(condition or ())
    playback = Playback(source, PlaybackOptions.by_option_names(**options))
    playback.warn_of_absent(conditions)
    return Scores(playback, conditions, quality=quality, as_csv=format == "csv")
