"""What the header of a column that we do not read says about it."""

import re

from jaxflood.readers.formats.columns import key

_NUMBERED = "(id|no|num|number|index|name)?"
_REALISATION = rf"(rlz|reali[sz]ation|ensemble(member)?|(logictree|lt)branch){_NUMBERED}"
_TRIAL = rf"(trial|sim|simulation|iter|iteration|replicate|replication|sample|sidx){_NUMBERED}"
_DATE = (
    r"(occ|occurrence|event|loss|start)?(year|month|day|hour|minute|date|time|timestamp|datetime)"
    r"(id|no)?|dayofyear|doy|julianday|seq(uence)?(id|no)?|(occ|occurrence|loss)(id|no|num|number)"
)
_PART = (
    r"\b(regions?|country|state|county|province|zone|area|basin|catchment|river|city|district|"
    r"cresta|postcode|(sub)?perils?|hazard|cause|lob|line|business|segment|portfolio|account|"
    r"coverage|occupancy|risk|loc|location|rup|event|category|magnitude|mag|season|"
    r"ses|currency|units?|period|rp)\b"
)
_DESCRIPTION = (
    r"\b(lat|latitude|lon|long|lng|longitude|x|y|easting|northing|geom|geometry|geocode\w*|geog|"
    r"address|postal|postcode|city|country|area|name|id|code|scheme|description|comments?|notes?|"
    r"premium|tax|brokerage|built|user def|loc group|oed version|original currency|exchange)\b"
)


def words(header: str) -> str:
    """The header as words in lower case: "LocInceptionDate" is "loc inception date"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=[A-Z][a-z])", " ", header)
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()


def is_realisation(header: str) -> bool:
    """Whether each value is another version of the whole catalogue."""
    return re.fullmatch(_REALISATION, key(header)) is not None


def is_trial(header: str) -> bool:
    """Whether each value is another draw, of one year or of many."""
    return re.fullmatch(_TRIAL, key(header)) is not None


def is_date(header: str) -> bool:
    """Whether it tells apart the occurrences of one event."""
    return re.fullmatch(_DATE, key(header)) is not None


def names_a_part(header: str) -> bool:
    """Whether it gives a reason to add rows: they are of different places, risks or events."""
    return re.search(_PART, words(header)) is not None


def only_describes(header: str) -> bool:
    """Whether it is a name, a place or an amount that cannot change a loss."""
    return re.search(_DESCRIPTION, words(header)) is not None
