"""Puts ids and years into one form, so that equal labels match however they were stored."""

import polars as pl

TOTAL = r"(?i)^((grand |sub-?)?totals?|sum):?$"
# No year or event has one of these words at either end of its label, as "1 Total" does.
_SUMMARY_WORDS = (
    r"(grand |sub-?)?totals?|sum|average|avg|mean|median|aal|overall|"
    r"gesamt\w*|summe|ergebnis|mittelwert|totale|totaal|moyenne|somme"
)
SUMMARY_ROW = rf"(?i)^({_SUMMARY_WORDS})\b|\b({_SUMMARY_WORDS})\W*$|^all( years| events)?$"
MISSING = r"(?i)^(na|#?n/a|nan|null|none|<na>|#[a-z/0]+[!?])$"
SCIENTIFIC = r"^\d\.\d+[eE]\+\d\d$"  # how a spreadsheet shows a long id

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_OR_MONTH = rf"(?:[0-3]?\d(?:st|nd|rd|th)?|{_MONTH})"
_WITHIN_YEAR = rf"(?:{_DAY_OR_MONTH}[-/., ]+{_DAY_OR_MONTH}|{_MONTH})"
_TIME = r"(?:[T ]\d\d?:.*)?"
_DATE = rf"(?i)^(?:(\d{{4}})[-/. ]{_WITHIN_YEAR}|{_WITHIN_YEAR}[-/., ]+(\d{{4}})){_TIME}$"
DATE_WITHOUT_CENTURY = rf"(?i)^{_WITHIN_YEAR}[-/., ]+\d\d{_TIME}$"


def trimmed(column: pl.Series) -> pl.Series:
    """Trimmed text, in which an accent is the same whether stored with its letter or after it."""
    text = column.cast(pl.String).str.strip_chars()
    is_ascii = text.str.len_bytes().sum() == text.str.len_chars().sum()
    return text if is_ascii else text.str.normalize("NFC")


def as_integers(labels: pl.Series) -> pl.Series | None:
    """The labels as Int64, if that loses nothing: "007" is not 7."""
    if not (labels.dtype.is_integer() or labels.dtype == pl.String):
        return None
    integers = labels.cast(pl.Int64, strict=False)
    if integers.has_nulls():
        return None
    exact = labels.dtype.is_integer() or (integers.cast(pl.String) == labels).all()
    return integers if exact else None


def words_among_numbers(years: pl.Series) -> pl.Series:
    """The labels that are words, or a number and a word, where most have the look of a year."""
    is_wordy = years.str.contains(r"^\D{3,}$|^\d+ \pL{3}|^\pL{3,} \d+$")
    is_number = years.str.contains(r"^\S*\d$")
    return is_wordy & (2 * is_number.sum() >= len(years))


def dates_as_years(text: pl.Series) -> pl.Series:
    """The labels, with each date replaced by its year."""
    years = text.str.replace(_DATE, "${1}${2}")
    was_date = years != text
    years = years.str.strip_chars_start("0").zip_with(was_date, text)
    integers = as_integers(years)
    return years if integers is None else integers
