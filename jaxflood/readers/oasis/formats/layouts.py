"""The fields of each Oasis record, as NumPy type codes, and the values that they may take."""

import os

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.oasis.curves import ROUNDING

Layout = dict[str, str]  # each field's name and type code, in the order of the record

# No file records the width of these two kinds of field. Oasis takes it from the environment.
AREA = "OASIS_AREAPERIL_TYPE"
REAL = "OASIS_FLOAT"
WIDTHS = {AREA: ("u4", "u8"), REAL: ("f4", "f8")}  # the default comes first

ITEMS = {
    "item_id": "i4",
    "coverage_id": "u4",
    "areaperil_id": AREA,
    "vulnerability_id": "i4",
    "group_id": "u4",
}
COVERAGES = {"coverage_id": "u4", "tiv": REAL}
CORRELATIONS = {
    "item_id": "i4",
    "peril_correlation_group": "i4",
    "damage_correlation_value": REAL,
    "hazard_group_id": "i4",
    "hazard_correlation_value": REAL,
    "source_item_id": "i4",
}
EVENTS = {"event_id": "i4"}
OCCURRENCE_HEADER = {"date_options": "i4", "periods": "i4"}
OCCURRENCE = {"event_id": "i4", "period_no": "i4"}
OCCURRENCE_DATE = {0: "i4", 1: "i4", 3: "i8"}  # the last field, by date options
PERIODS = {"period_no": "i4", "weighting": "f8"}
DAMAGE_BINS = {
    "bin_index": "i4",
    "bin_from": REAL,
    "bin_to": REAL,
    "interpolation": REAL,
    "damage_type": "i4",
}
FOOTPRINT_HEADER = {"num_intensity_bins": "i4", "flags": "i4"}
FOOTPRINT = {"event_id": "i4", "areaperil_id": AREA, "intensity_bin_id": "i4", "probability": REAL}
FOOTPRINT_LOOKUP = {"event_id": "i4", "partition": "i8"}
VULNERABILITY_HEADER = {"num_damage_bins": "i4"}
VULNERABILITY = {
    "vulnerability_id": "i4",
    "intensity_bin_id": "i4",
    "damage_bin_id": "i4",
    "probability": REAL,
}
VULNERABILITY_MATRIX = {"vulnerability_id": "i4", "vuln_array": REAL}
AGGREGATES = {"aggregate_vulnerability_id": "i4", "vulnerability_id": "i4"}
WEIGHTS = {"areaperil_id": AREA, "vulnerability_id": "i4", "weight": REAL}
RESERVED_HEADER = {"reserved": "i4"}
AMPLIFICATIONS = {"item_id": "i4", "amplification_id": "i4"}
LOSS_FACTORS = {"event_id": "i4", "amplification_id": "i4", "factor": "f4"}
KEYS = {"PerilID": "U3", "AreaPerilID": AREA}
KEYS_BINARY = {
    "LocID": "i4",
    "PerilID": "U3",
    "CoverageTypeID": "i4",
    "AreaPerilID": AREA,
    "VulnerabilityID": "i4",
}
INDEX = {"id": "i4", "offset": "i8", "size": "i8", "inflated_size": "i8"}

# Older files lack these columns, or give them an older name.
OPTIONAL = {"source_item_id", "damage_type"}
RENAMED = {"interval_type": "damage_type"}

MAX_BINS = 1_000_000
MAX_MONEY = 1e20  # keeps fourth moments finite
MAX_FACTOR = 1e6
# The least and the greatest value of a field, in whichever file it stands.
RANGES: dict[str, tuple[float, float]] = {
    "probability": (0, 1 + ROUNDING),
    "damage_correlation_value": (0, 1),
    "hazard_correlation_value": (0, 1),
    "tiv": (0, MAX_MONEY),
    "bin_from": (0, MAX_MONEY),
    "bin_to": (0, MAX_MONEY),
    "interpolation": (0, MAX_MONEY),
    "weighting": (0, MAX_MONEY),
    "weight": (0, MAX_MONEY),
    "intensity_bin_id": (1, MAX_BINS),
    "num_intensity_bins": (1, MAX_BINS),
    "num_damage_bins": (1, MAX_BINS),
    "factor": (0, MAX_FACTOR),
    "areaperil_id": (1, 2**64 - 1),
    "flags": (0, 3),
}


def without(layout: Layout, name: str) -> Layout:
    return {field: code for field, code in layout.items() if field != name}


def dtype(layout: Layout) -> np.dtype:
    """The type of one binary record, with the widths that the environment sets."""
    widths = {variable: _width(variable) for variable in WIDTHS}
    return np.dtype([(field, widths.get(code, code)) for field, code in layout.items()])


def record_bytes(layout: Layout) -> int:
    return dtype(layout).itemsize


def _width(variable: str) -> str:
    allowed = WIDTHS[variable]
    width = os.environ.get(variable, allowed[0])
    if width not in allowed:
        raise InputError(f"{variable} is {width!r}. Set it to {' or '.join(allowed)}.")
    return width
