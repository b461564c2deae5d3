"""Dates, times and lengths of time, as a number of days. Neither pandas nor Polars is imported."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn

DAY = 86_400
_NAMES_OF_UTC = ("UTC", "Etc/UTC", "+00:00")
_EPOCH = datetime(1970, 1, 1)
_CLOCK = r"(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)?"
_OFFSET = r" ?(?P<offset>Z|UTC|[+-]\d\d(?::?\d\d)?)"
# The lookahead keeps a plain number, such as 202403, from being a date.
_ISO_DATE = re.compile(
    rf"(?=\d{{4}}-|\d{{8}}T)(?P<year>\d{{4}})-?(?P<month>\d\d)"
    rf"(?:-?(?P<day>\d\d)(?:[T ]{_CLOCK}(?:{_OFFSET})?)?)?",
    re.IGNORECASE,
)
_ISO_TIME = re.compile(rf"(?=\d\d:){_CLOCK}")
_ISO_DURATION = re.compile(
    r"P(?=.*\d)(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_FORMS = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}"
    rf"|\d{{1,2}}\w{{0,2}}\.?[-/ ]{_MONTH}[-/ ,]+\d\d|{_MONTH} \d{{1,2}}\w*,? \d{{4}}"
    r"|\d{4}-W\d\d|([01]\d|2[0-3]|\d(?=:\d\d(:| ?[ap]m))):[0-5]\d|-?\d+ days?,? \+?\d",
    re.IGNORECASE,
)


class Time(NamedTuple):
    """Whole `seconds` since 1970 in UTC, and a `fraction` of a second. A float would lose nanoseconds.

    `kind` is "naive" for a date without a time zone, "utc", "zoned" for another zone, or "duration".
    """

    seconds: Any
    fraction: Any
    kind: str


@dataclass(frozen=True)
class TimeAxis:
    """A column that counts days from `origin`, in seconds since 1970. Its times all have this `kind`."""

    origin: int
    kind: str

    @classmethod
    def of(cls, times: Time) -> "TimeAxis":
        """The axis of a training column: from its earliest date, or from zero for lengths of time."""
        is_relative = times.kind == "duration" or not len(times.seconds)
        return cls(0 if is_relative else int(times.seconds.min()), times.kind)

    def days(self, times: Time, subject: str) -> np.ndarray:
        """The number of days (m,) from the origin to each of `times`."""
        if (times.kind == "duration") != (self.kind == "duration"):
            wanted = "lengths of time" if self.kind == "duration" else "dates"
            raise ValueError(f"{subject} must hold {wanted}, as it did in training. Convert it.")
        if {times.kind, self.kind} == {"naive", "zoned"}:
            warn(
                f"{subject} and the training column differ in that only one has a time zone, so the other "
                "is read as UTC. Give both a zone, as with tz_localize, or neither."
            )
        return np.asarray((times.seconds - self.origin + times.fraction) / DAY)

    def times(self, days: Any) -> np.ndarray:
        """The inverse of `days`, to the microsecond: `datetime64` in UTC, or `timedelta64`."""
        lengths = np.round(np.asarray(days, dtype=float) * DAY * 1e6).astype("timedelta64[us]")
        return lengths if self.kind == "duration" else np.datetime64(self.origin, "s") + lengths


def in_days(duration: timedelta | np.timedelta64) -> float:
    """A length of time from Python, pandas or NumPy, as a number of days."""
    if isinstance(duration, np.timedelta64) and np.datetime_data(duration)[0] in ("M", "Y"):
        raise TypeError(f"Months and years have no fixed length, got {duration!r}. Give a number of days.")
    length = read_time(duration)
    if length is None or length.kind != "duration":
        raise TypeError(f"Expected a length of time, such as timedelta(hours=12), got {duration!r}.")
    return float((length.seconds + length.fraction) / DAY)


def read_times(column: Any, values: np.ndarray, subject: str) -> Time | None:
    """The times (m,) of the `values` of `column` that are not missing; `None` unless each is a time."""
    if values.dtype.kind in "mM":
        # Polars and pyarrow give UTC, and keep the zone in the column's type.
        kind = getattr(column, "dtype", getattr(column, "type", None))
        kind = getattr(kind, "value_type", kind)
        return _from_numpy(values, getattr(kind, "time_zone", getattr(kind, "tz", None)))
    if values.dtype.kind not in "OU" or not values.size or read_time(values.flat[0]) is None:
        return None
    times = [time for item in values.flat if (time := read_time(item)) is not None]
    if len(times) < values.size:
        return None
    seconds, fractions, kinds = zip(*times, strict=True)
    distinct = set(kinds)
    if len(distinct) > 1 and ("duration" in distinct or {"naive", "zoned"} <= distinct):
        raise ValueError(
            f"{subject} mixes dates with and without a time zone, or dates and lengths of time. "
            "Write them all alike."
        )
    return Time(np.array(seconds), np.array(fractions), max(distinct))


def read_time(item: Any) -> Time | None:
    """One date, time of day, length of time or ISO 8601 text; `None` for anything else."""
    if isinstance(item, str):
        return _from_text(item.strip())
    if isinstance(item, (np.datetime64, np.timedelta64)):
        return _from_numpy(item, None)
    item = getattr(item, "start_time", item)  # a pandas Period
    if isinstance(item, timedelta):
        fraction = item.microseconds / 1e6 + getattr(item, "nanoseconds", 0) / 1e9
        return Time(item.days * DAY + item.seconds, fraction, "duration")
    if isinstance(item, time):
        return Time(item.hour * 3600 + item.minute * 60 + item.second, item.microsecond / 1e6, "duration")
    if isinstance(item, datetime):
        fraction = item.microsecond / 1e6 + getattr(item, "nanosecond", 0) / 1e9
        on_the_clock = datetime(item.year, item.month, item.day, item.hour, item.minute, item.second)
        instant = _instant(on_the_clock, fraction, item.utcoffset())
        # A London winter has the offset of UTC, but its zone has no fixed offset.
        changes = item.tzinfo is not None and item.tzinfo.utcoffset(None) is None
        return instant._replace(kind="zoned") if changes else instant
    return _instant(datetime.combine(item, time()), 0.0, None) if isinstance(item, date) else None


def looks_like_time(text: str) -> bool:
    """Whether `text` is a date or a time in any common form, even a form that is not read."""
    return read_time(text) is not None or bool(_OTHER_FORMS.match(text.strip()))


def _from_numpy(values: Any, zone: str | None) -> Time:
    whole = values.astype(f"{values.dtype.kind}8[s]")
    fraction = (values - whole) / np.timedelta64(1, "s")
    kind = "naive" if zone is None else "utc" if zone in _NAMES_OF_UTC else "zoned"
    return Time(whole.astype(np.int64), fraction, kind if values.dtype.kind == "M" else "duration")


def _from_text(text: str) -> Time | None:
    if found := _ISO_DURATION.fullmatch(text):
        units = (7 * DAY, DAY, 3600, 60, 1)
        total = sum(float(count or 0) * unit for count, unit in zip(found.groups(), units, strict=True))
        return Time(int(total), total % 1, "duration")
    found = _ISO_DATE.fullmatch(text) or _ISO_TIME.fullmatch(text)
    if found is None:
        return None
    parts = {name: part for name, part in found.groupdict().items() if part}
    fraction, offset = float(parts.pop("fraction", "0").replace(",", ".")), parts.pop("offset", None)
    numbers: dict[str, Any] = {"year": 1970, "month": 1, "day": 1}
    numbers |= {name: int(part) for name, part in parts.items()}
    try:
        instant = _instant(datetime(**numbers), fraction, None if offset is None else _read_offset(offset))
    except ValueError:  # such as the season 2019-20
        return None
    return instant if "year" in parts else instant._replace(kind="duration")


def _read_offset(text: str) -> timedelta:
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    size = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return -size if text.startswith("-") else size


def _instant(on_the_clock: datetime, fraction: float, offset: timedelta | None) -> Time:
    kind = "naive" if offset is None else "zoned" if offset else "utc"
    return Time((on_the_clock - _EPOCH - (offset or timedelta())) // timedelta(seconds=1), fraction, kind)
