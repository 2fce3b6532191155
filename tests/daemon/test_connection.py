"""The checks of an open stream, on a source that is not LSL."""

import numpy as np

from cogmeter.daemon.connection import Connection
from cogmeter.eeg import Chunk, SignalInfo
from cogmeter.sources.live import LiveReader, LiveStream
from cogmeter.sources.rate_watch import RateWatch


class Reader(LiveReader):
    """Declares 250 Hz, and samples at 125."""

    info = SignalInfo(("Cz",), 250.0)
    measured_rate_hz = 125.0

    def read(self, min_samples, timeout_s):
        return Chunk(np.zeros((min_samples, 1)), np.arange(min_samples) / 125)

    def close(self):
        pass


def connect(reader, is_rate_given=False):
    return Connection(LiveStream("amp"), reader, None, is_rate_given=is_rate_given)


def test_a_far_lower_rate_is_refused_unless_the_user_gave_the_rate():
    declared, given = connect(Reader()), connect(Reader(), is_rate_given=True)
    for connection in (declared, given):
        connection.on_read(connection.reader.read(750, 0), now_s=0)
    assert "much lower rate" in declared.trouble(0)
    assert given.trouble(0) is None


def test_any_reader_with_a_rate_watch_is_waited_for_and_reports_both_rates():
    reader = Reader()
    reader.rate_watch = RateWatch(250, 250)
    connection, stamps_s = connect(reader), np.arange(500) / 125

    reader.rate_watch.push(stamps_s[:250], now_s=60)
    connection.on_read(None, now_s=60)
    assert connection.rate.doubt == "Measuring the rate: it declares 250 Hz."
    assert connection.trouble(60) is None

    reader.rate_watch.push(stamps_s[250:], now_s=62)
    reader.info = SignalInfo(("Cz",), reader.rate_watch.rate_hz)
    assert connection.rate.has_changed
    assert (connection.rate.doubt, connection.rate.overruled_hz) == (None, 250)
