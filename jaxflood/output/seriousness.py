"""Rank warnings by how much they could change the answer.

A warning is plain text, which may come from a saved summary or result. Each says what was done, in
a few stock phrases, and those give its grade. One with no such phrase is taken for an assumption,
so a new warning is never ranked last.
"""

import re
from collections.abc import Iterable
from enum import Enum


class Grade(Enum):
    """From the most serious to the least, each with its name in a report."""

    GREAT = "Could change the figures greatly"
    LEFT_OUT = "Left out"
    FRAGILE = "Rests on few losses"
    ASSUMED = "Assumed"
    IMPRECISE = "Less precise"
    UNUSED = "Not used"
    NO_EFFECT = "Changes no figure"


# The first grade that has a phrase of the warning is its grade. "Left out" comes last, since a
# warning may go on to say that what it leaves out does no harm.
PHRASES = {
    Grade.GREAT: (
        # The amounts may be in another unit.
        "speaks of",
        "is taken as the metre",
        "is taken as the depth above",
        "to hold water levels",
        "half of its depths",
        "No amount is converted",
        "The results differ in",
        # One loss may count several times.
        "are added",
        "count twice",
        "cede more than",
        "Every treaty applies in every year",
        "Only some of the merged summaries are",
        "is given a rate of",
        "Check --years",
        # A whole table, or the dependence between losses, is missing.
        "is an OED account file",
        "has no rows",
        "nothing is lost",
        "One map says little",
        "many times",
        "are synthetic",
    ),
    Grade.NO_EFFECT: (
        "Nothing is extrapolated",
        "cannot be resolved",
        "--years is not used",
        "--peril leaves out no risk",
        "If names look wrong",
        "drawn item by item",
        "and their diversification are before",
    ),
    Grade.UNUSED: ("these columns are not used",),
    Grade.FRAGILE: ("too few claims", "years decide", "No year reaches"),
    Grade.IMPRECISE: (
        "are too few",
        "orders of its events are drawn",
        "is drawn at random",
        "ranges wide",
        "effective sample size",
        "may be too coarse",
        "is only its middle",
        "is known only to be",
        "is not proved",
        "are not proved",
        "mean losses are right",
        "Mean losses are the same",
        "has no line end",
    ),
    Grade.LEFT_OUT: (
        "not applied",
        "does not apply",
        "not followed",
        "not read",
        "not used",
        "left out",
        "is ignored",
        "never occur",
        "adds no loss",
        "lose nothing",
        "paid nothing",
        "recover nothing",
        "cedes nothing",
        "applies to no location",
        "stay dry",
        "has not cut it off",
    ),
}
_QUOTED = re.compile(r"(?<!\w)'[^']*'(?!\w)")  # the user's own words, such as a header


def grade_of(warning: str) -> Grade:
    own_words = _QUOTED.sub("", warning).casefold()
    for grade, phrases in PHRASES.items():
        if any(phrase.casefold() in own_words for phrase in phrases):
            return grade
    return Grade.ASSUMED


def ranked(warnings: Iterable[str]) -> list[str]:
    """The most serious first. Those of one grade keep their order."""
    grades = list(Grade)
    return sorted(warnings, key=lambda warning: grades.index(grade_of(warning)))
