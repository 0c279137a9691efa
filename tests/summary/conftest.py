import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxflood as jf


@pytest.fixture(scope="session")
def tables():
    """A hazard table of 60 years, and its portfolio."""
    return jf.synthesise(risks=10_000, years=60)


@pytest.fixture(scope="session")
def assert_same():
    def check(actual, expected):
        assert_frame_equal(actual.cells, expected.cells, rel_tol=1e-12, abs_tol=0)
        for name in ("years", "has_events", "net", "warnings"):
            assert getattr(actual, name) == getattr(expected, name)

    return check


@pytest.fixture
def coins():
    """Three years of ten, whose losses are fixed given a flood."""
    return pl.DataFrame(
        [
            (10, 4, "a", 0.5, 100, 1, 1.0),
            (2, 1, "a", 0.25, 100, 1, 0.5),
            (2, 1, "b", 0.125, 600, 3, 0.25),
            (2, 2, "b", 0.75, 600, 3, 0.5),
            (7, 3, "c", 1.0, 40, 2, 0.5),
            (7, 3, "a", 0.0, 100, 1, 0.5),
            (10, 4, "c", 0.5, 40, 2, 0.75),
        ],
        ["year", "event_id", "risk_id", "probability", "value", "subrisks", "damage_mean"],
        orient="row",
    ).with_columns(damage_sd=0.0)
