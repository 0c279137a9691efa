"""The choices that bear on a run's losses, with the form and the default of each.

Scripts and settings files spell them differently. Both are read into `Statement`s of these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats.layouts import MAX_FACTOR, MAX_MONEY

ALLOCATION_RULES = (0, 1, 2, 3)
ENGINES = {"gulmc", "gulpy"}
DEFAULT_THRESHOLD = 1e-6  # of Oasis's engines, which have it only to drop losses of zero


@dataclass(frozen=True)
class RunSettings:
    """The value of each of `CHOICES` in one run."""

    engine: str
    allocation_rule: int | None
    """None if neither the user nor the run states one."""
    threshold: float
    peril_filter: list[str]
    ignore_correlation: bool
    """Whether the run itself turns off the correlation of damage."""
    ignore_haz_correlation: bool
    effective_damageability: bool
    dynamic_footprint: bool
    pla: bool
    """Whether there is post-loss amplification, to which the two factors belong."""
    secondary_factor: float
    uniform_factor: float

    @property
    def gulpy(self) -> bool:
        """gulpy takes all damage as a share of value, and clamps a shortfall of probability."""
        return self.engine == "gulpy"

    @property
    def mixes_intensities(self) -> bool:
        """Whether damage is drawn from a mixture over the intensities, with no draw of hazard."""
        return self.gulpy or self.effective_damageability


class Form(NamedTuple):
    """A kind of value: how to convert it, and how to describe it in an error."""

    convert: Callable[[Any], Any]
    description: str

    def parse(self, raw: Any, *, source: Path, name: str) -> Any:
        try:
            return self.convert(raw)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"{source}: `{name}` is {raw!r:.80}, but must be {self.description}. Correct it."
            ) from error


def _number(raw: Any, most: float) -> float:
    if isinstance(raw, bool):
        raise TypeError
    number = float(raw)
    if not 0 <= number <= most:
        raise ValueError
    return number


def _factor(raw: Any) -> float:
    return _number(raw, MAX_FACTOR)


def _allocation_rule(raw: Any) -> int:
    rule = _number(raw, max(ALLOCATION_RULES))
    if rule not in ALLOCATION_RULES:
        raise ValueError
    return int(rule)


def _switch(raw: Any) -> bool:
    """Oasis also takes a switch as a word."""
    word = str(raw).lower()
    if word in ("true", "yes", "y", "t", "1"):
        return True
    if word in ("false", "no", "n", "f", "0"):
        return False
    raise ValueError


def _perils(raw: Any) -> list[str]:
    if not isinstance(raw, list) or not all(isinstance(peril, str) for peril in raw):
        raise TypeError
    return sorted(set(raw))


def _threshold(raw: Any) -> float:
    threshold = _number(raw, MAX_MONEY)
    return threshold if threshold > DEFAULT_THRESHOLD else 0.0


SWITCH = Form(_switch, "true or false")
FACTOR = Form(_factor, "a number from 0 to 1,000,000")
PERILS = Form(_perils, 'a list such as ["WTC"]')


class Choice(NamedTuple):
    form: Form
    default: Any


CHOICES = {
    "engine": Choice(Form(str, "a program's name"), default="gulmc"),
    "allocation_rule": Choice(Form(_allocation_rule, "0, 1, 2 or 3"), default=None),
    "threshold": Choice(Form(_threshold, "a number, at least 0"), default=0.0),
    "peril_filter": Choice(PERILS, default=[]),
    "ignore_correlation": Choice(SWITCH, default=False),
    "ignore_haz_correlation": Choice(SWITCH, default=False),
    "effective_damageability": Choice(SWITCH, default=False),
    "dynamic_footprint": Choice(SWITCH, default=False),
    "pla": Choice(SWITCH, default=False),
    "secondary_factor": Choice(FACTOR, default=1.0),
    "uniform_factor": Choice(FACTOR, default=0.0),
}


class Statement(NamedTuple):
    """What one file says about one choice."""

    choice: str
    """A key of `CHOICES`."""
    raw: Any
    source: Path
    name: str
    """What the source calls the choice."""

    def value(self) -> Any:
        return CHOICES[self.choice].form.parse(self.raw, source=self.source, name=self.name)
