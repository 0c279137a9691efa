"""What decides whether a treaty responds to an event at all: its franchises and its dates."""

from datetime import date, timedelta
from math import inf
from typing import Any, NamedTuple

from jaxflood.financial.rule import Money

DAYS = 366  # in a year of the calendar of `model/dates.py`
_LEAP_YEAR = 2000


class Franchise(NamedTuple):
    """A treaty pays only if its ceded share of an event is `above` one amount, `up_to` another."""

    above: Money = 0.0
    up_to: Money = inf


class Season(NamedTuple):
    """The days of the year that a treaty covers. They may run on past 31 December."""

    first: float
    days: float

    @classmethod
    def between(cls, inception: date, expiry: date) -> "Season | None":
        """Both days are covered. It is None if they span a year or more."""
        first = _day_of_year(inception)
        last = _day_of_year(expiry) + DAYS * (expiry.year - inception.year)
        if (expiry - inception).days + 1 >= 365:
            return None
        return cls(float(first), float(last + 1 - first))

    def holds(self, day: Any) -> Any:
        return (day - self.first) % DAYS < self.days

    def in_words(self) -> str:
        """Such as "1 Apr to 30 Sep"."""
        new_year = date(_LEAP_YEAR, 1, 1)
        first = new_year + timedelta(self.first)
        last = new_year + timedelta((self.first + self.days - 1) % DAYS)
        return f"{first.day} {first:%b} to {last.day} {last:%b}"


class Conditions(NamedTuple):
    franchise: Franchise | None = None
    season: Season | None = None


UNCONDITIONAL = Conditions()


def _day_of_year(day: date) -> int:
    return (day.replace(year=_LEAP_YEAR) - date(_LEAP_YEAR, 1, 1)).days
