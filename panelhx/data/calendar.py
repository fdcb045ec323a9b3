"""Period labels to whole steps on a calendar, so that order and gaps are known."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelhx.arrays import Array, Floats, Ints
from panelhx.data.columns import NUMBER_KINDS, label_order
from panelhx.errors import DataError, listing

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
PARTS_OF_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}


@dataclass(frozen=True)
class Calendar:
    """The distinct periods in order. `steps` is None when the labels do not tell their order."""

    labels: pd.Index
    steps: Ints | None

    def __len__(self) -> int:
        return len(self.labels)

    def earlier(self, distance: int) -> Ints:
        """For each period, the period `distance` steps before it, or -1 if the data lack that one."""
        steps = self.known_steps()
        wanted = steps - distance
        found = np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)
        return np.where(steps[found] == wanted, found, -1)

    def known_steps(self) -> Ints:
        if self.steps is None:
            raise DataError(
                f"The order of the periods ({listing(self.labels, 4)}) cannot be told from their labels, and "
                "lags and differences need it. Give them as numbers, dates or an ordered category."
            )
        return self.steps

    def joined(self, labels: pd.Index) -> "Calendar":
        """This calendar, with any of the given periods that it lacks."""
        new = labels[self.labels.get_indexer(labels) < 0]
        return calendar(self.labels.append(new)) if len(new) else self


def calendar(labels: pd.Index, declared_steps: Ints | None = None) -> Calendar:
    """Order distinct labels. The unit is their common spacing, so biennial data have no gaps."""
    ticks = _ticks(labels)
    if ticks is None:
        ticks = declared_steps
    if ticks is None:
        return Calendar(labels[label_order(labels)], None)
    order = np.argsort(ticks, kind="stable")
    ticks = ticks[order].astype(np.int64)
    spacing = np.diff(ticks)
    if (spacing == 0).any():
        first = int(np.argmin(spacing))
        raise DataError(
            f"The period labels {labels[order[first]]!r} and {labels[order[first + 1]]!r} mean the same "
            "period. Spell each period one way."
        )
    unit = int(np.gcd.reduce(spacing)) if len(spacing) else 1
    return Calendar(labels[order], (ticks - ticks[:1]) // unit)


def _ticks(labels: pd.Index) -> Ints | None:
    if not len(labels):
        return np.zeros(0, dtype=np.int64)
    if labels.inferred_type == "period":
        return np.asarray(pd.PeriodIndex(labels).asi8)
    if labels.dtype.kind == "m":
        return np.asarray(pd.TimedeltaIndex(labels).asi8)
    if labels.dtype.kind == "M" or all(isinstance(label, datetime.date) for label in labels):
        return _date_ticks(pd.DatetimeIndex(list(labels)))
    if labels.dtype.kind in "iu":
        return _integer_ticks(labels.to_numpy(dtype=np.int64))
    if labels.dtype.kind in "bf" or pd.api.types.infer_dtype(labels) in NUMBER_KINDS:
        return _float_ticks(labels.to_numpy(dtype=float))
    return _text_ticks(pd.Series(labels.astype(str), dtype=object).str.strip().str.lower())


def _refuse_short_years(values: Ints) -> None:
    if values.min() == 0 and values.max() == 99 and not ((values > 30) & (values < 60)).any():
        raise DataError("The periods look like two-digit years on both sides of 2000 (99, 0). Write the years in full.")


def _integer_ticks(values: Ints) -> Ints:
    """Integers count periods, unless they spell a year and its part: 20014, 200112, 20011231."""
    _refuse_short_years(values)
    for digits, parts in ((10, 4), (100, 12)):
        year, part = np.divmod(values, digits)
        if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= parts)).all() and np.ptp(year):
            return np.asarray(year * parts + part)
    if ((values >= 1800_01_01) & (values <= 2200_12_31)).all():
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _date_ticks(dates)
    return values


def _float_ticks(values: Floats) -> Ints | None:
    if not (np.abs(values) < 2.0**62).all():
        raise DataError(f"A period is {np.abs(values).max():g}, too large to count. Repair it or make it missing.")
    if (values == np.round(values)).all():
        return _integer_ticks(values.astype(np.int64))
    spacing = np.diff(np.sort(values))
    if not len(spacing) or spacing.min() <= 0:
        return np.zeros(len(values), dtype=np.int64)
    # Quarters as 1976.25, months as 1976.083.
    if (steps := _nearly_even(values, 0.15 * spacing.min())) is not None:
        return steps
    return np.asarray(np.round((values - values.min()) / spacing.min() * 1000), dtype=np.int64)


def _nearly_even(values: Array, slack: float) -> Ints | None:
    """Count distinct values in their shortest spacing, if every spacing is within `slack` of a multiple of it."""
    ordered = np.sort(values)
    spacing = np.diff(ordered)
    unit = spacing[spacing < 1.5 * spacing.min()].mean()
    multiples = np.round(spacing / unit)
    if (np.abs(spacing - multiples * unit) > slack).any():
        return None
    return np.append(0, np.cumsum(multiples)).astype(np.int64)[np.searchsorted(ordered, values)]


def _date_ticks(dates: pd.DatetimeIndex) -> Ints:
    """Count in the longest unit that keeps the dates apart: months differ in days but not in steps."""
    local = dates.tz_localize(None)
    days: Array = local.to_numpy().astype("datetime64[D]")
    months: Ints = days.astype("datetime64[M]").astype(np.int64)
    if len(np.unique(days)) < len(days):
        return np.asarray(dates.asi8)
    spacing = np.diff(np.sort(days)).astype(np.int64)
    if len(spacing) and spacing.min() > 10:  # also half-months, and years of 52 or 53 weeks
        steps = _nearly_even(days.astype(np.int64), min(7, spacing.min() / 4))
        if steps is not None:
            return steps
    if len(np.unique(months)) == len(months) and (spacing >= 25).all():
        years = months // 12
        yearly = len(np.unique(years)) == len(years) and (spacing >= 300).all()
        return years if yearly else months
    if np.is_busday(days).all() and (spacing == 1).any():
        return np.asarray(np.busday_count(days.min(), days))
    return days.astype(np.int64)


def _text_ticks(words: pd.Series) -> Ints | None:
    values = pd.to_numeric(words, errors="coerce")
    if values.notna().all():
        return _float_ticks(values.to_numpy(dtype=float))
    for pattern in (
        r"(?P<year>\d{4})[-/ :]?(?P<unit>[qmhsw])(?P<part>\d\d?)",
        r"(?P<unit>[qh])(?P<part>\d)[-/ ]?(?P<year>\d{4})",
    ):
        found = words.str.extract(f"^{pattern}$")
        if found.notna().all(axis=None) and found["unit"].nunique() == 1:
            year, part, unit = found["year"].astype(int), found["part"].astype(int), found["unit"].iloc[0]
            if unit == "w" and part.max() == 53:  # ISO weeks; Stata's years always have 52
                january = (year.to_numpy() - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
                return np.asarray((january + 6) // 7 + part)
            return np.asarray(year * PARTS_OF_A_YEAR[unit] + part)
    spans = words.str.extract(r"^(\d{4}) ?[-/\N{EN DASH}] ?(\d\d|\d{4})$")
    if spans.notna().all(axis=None) and ((spans[1].astype(int) - spans[0].astype(int)) % 100).nunique() == 1:
        return np.asarray(spans[0].astype(int))  # 2001/02, 2002/03; 1960-1964, 1965-1969
    if (ticks := _written_date_ticks(words)) is not None:
        return ticks
    if words.str[:3].isin(MONTHS.split()).all() and words.str.isalpha().all():
        return np.array([MONTHS.split().index(word[:3]) for word in words])
    found = words.str.extract(r"^(\D*)(\d{1,18})(\D*)$")  # "wave 9", "wave 10"
    if found.notna().all(axis=None) and found[0].nunique() == found[2].nunique() == 1:
        _refuse_short_years(counts := np.asarray(found[1].astype(np.int64)))
        return counts
    return None


def _written_date_ticks(words: pd.Series) -> Ints | None:
    """Dates as text. Where day and month could be swapped, the two readings must give one order."""
    layouts = ["ISO8601", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%Y/%m"]
    layouts += [mark.join(parts) for mark in "/.-" for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
    readings = []
    for layout in layouts:
        dates = pd.to_datetime(words.str.upper(), format=layout, errors="coerce", utc=True)
        if dates.notna().all():
            readings.append(_date_ticks(pd.DatetimeIndex(dates)))
    if not readings or any((np.argsort(other) != np.argsort(readings[0])).any() for other in readings):
        return None
    return min(readings, key=np.ptp)
