"""Dates and times of day in the cells of a text export, as seconds."""

import re
from contextlib import suppress
from datetime import date

_DAY_S = 86_400
_UNIX_DAY = date(1970, 1, 1).toordinal()
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"\d{1,4}[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}|(?:19|20)\d{6}"
_DATE_ALONE = re.compile(_DATE, re.IGNORECASE | re.ASCII)
_STAMP = re.compile(
    rf"(?:({_DATE})(?:T|_|,? +))?(\d\d?):(\d\d)(?::(\d\d))?(?:[.,:](\d{{1,12}}))?"
    r"\s*([ap]m)?\s*(?:(z|utc|gmt)|[a-z]{3,4})?\s*(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_STATED = re.compile(
    r'^[#%/ "]{0,9}(?:(?:start|record(?:ing)?)[ _]?){0,2}(?:date[ _/]?time|date|time|start)'
    r'[ "]{0,9}[:=,;\t](.*)',
    re.IGNORECASE | re.MULTILINE,
)
_EDF_START = re.compile(rf"Startdate ({_DATE})", re.IGNORECASE | re.ASCII)
"""DSI-Streamer repeats its date in this form, which has the month's name."""
NO_ZONE_NOTE = (
    "Its timestamps give no offset from UTC; UTC is assumed. Only a history takes them as local."
)


def is_time(cell: str) -> bool:
    """Whether a stripped cell holds a time of day, with or without a date."""
    return _STAMP.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a stripped cell holds a date and no time."""
    return _DATE_ALONE.fullmatch(cell) is not None and bool(_readings(cell))


def stated_start(preamble: str) -> tuple[float | None, list[str]]:
    """The Unix time that lines such as `# Date = 2024-03-05` and `# Time = 10:00:00` give.

    One line may have both. Also returns what was assumed, or why the date cannot be used.
    """
    values = [value.strip(' \t,;"') for value in _STATED.findall(preamble)]
    days = [*filter(is_date, [*values, *_EDF_START.findall(preamble)])]
    days.sort(key=lambda day: len(set(_readings(day).values())))
    times = [*filter(is_time, values)]
    for stamp in (*times, *(f"{day} {time}" for day in days[:1] for time in times)):
        found, reader = _STAMP.fullmatch(stamp), DateReader()
        if found and found[1] and (time_s := reader.seconds(stamp)) is not None:
            zero_s = reader.unix_zero_s()
            return None if zero_s is None else zero_s + time_s, reader.notes()
    return None, []


class DateReader:
    """Reads one column from top to bottom, as seconds from the midnight before its first row.

    Spacing needs no calendar, so a date such as 05/03/2024 is not guessed: both readings are kept
    until a later row rules one out.
    """

    def __init__(self) -> None:
        self._first_date = self._date = ""
        self._first_days: dict[str, int] = {}
        """The first date as days since 1970, for each order of its parts that is still possible."""
        self._midnight_s = 0.0
        self._latest_s = 0.0
        self.has_zone = False

    def seconds(self, cell: str) -> float | None:
        """Read the next cell, or return None if it is not a time.

        Examples are `2024-03-05T10:00:00.004+01:00`, `5/3/2024 1:00:00 PM` and `10:00:00,004`.
        """
        if (found := _STAMP.fullmatch(cell)) is None:
            return None
        day, hour, minute, second, part, half, utc, sign, zone_hours, zone_minutes = found.groups()
        wrap_s = _DAY_S
        if second is None and part:  # A spreadsheet shows minutes and seconds alone: 59:58.1.
            hour, minute, second, wrap_s = "0", hour, minute, 3600
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        time_s = hours * 3600 + int(minute) * 60 + float(f"{second or 0}.{part or 0}")
        if sign:
            time_s -= int(f"{sign}1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
        self.has_zone |= bool(sign or utc)
        if day is None:
            # Jitter may cross midnight in both directions.
            self._midnight_s += wrap_s * (self._latest_s - time_s > wrap_s / 2)
            self._midnight_s -= wrap_s * (0 < self._latest_s < time_s - wrap_s + 1)
        elif day != self._date and not self._turn_to(day):
            return None
        self._latest_s = time_s
        return self._midnight_s + time_s

    def _turn_to(self, day: str) -> bool:
        readings = _readings(day)
        first = self._first_days or readings
        elapsed = [days - first[order] for order, days in readings.items() if order in first]
        if not elapsed:
            return False
        self._first_days = {order: first[order] for order in readings if order in first}
        self._first_date, self._date = self._first_date or day, day
        self._midnight_s = _DAY_S * min(elapsed, key=abs)
        return True

    def unix_zero_s(self) -> float | None:
        """The Unix time from which `seconds` counts, or None if the date is absent or ambiguous."""
        zeros_s = self.possible_zeros_s()
        return zeros_s[0] if len(zeros_s) == 1 else None

    def possible_zeros_s(self) -> list[float]:
        """`unix_zero_s` by each way to read the date."""
        return [float(_DAY_S * x) for x in dict.fromkeys(self._first_days.values())]

    def notes(self) -> list[str]:
        """What was assumed about the date, once all rows are read."""
        if not self._first_date:
            return ["Its timestamps have no date, so estimates have no time of day."]
        if self.unix_zero_s() is None:
            return [
                f"The date {self._first_date} can be read in more than one way, so estimates have "
                "no time of day. To give them one, write the dates as YYYY-MM-DD."
            ]
        return [] if self.has_zone else [NO_ZONE_NOTE]


def _readings(text: str) -> dict[str, int]:
    """Days since 1970, for each order of year, month and day that makes a real date."""
    parts = re.findall(r"\w+", text.lower())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    readings = {}
    for order in ("ymd",) if len(parts[0]) == 4 and text[0].isdigit() else ("dmy", "mdy", "ymd"):
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        with suppress(ValueError):
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            full_year = int(year) + 2000 * (len(year) == 2)
            if len(year) in (2, 4):
                readings[order] = date(full_year, number, int(day)).toordinal() - _UNIX_DAY
    return readings
