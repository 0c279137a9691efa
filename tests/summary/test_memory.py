"""Work that would not fit in memory is refused before it is done, and the remedy works."""

import re

import numpy as np
import polars as pl
import pytest

import jaxflood as jf

EVENT = np.arange(3000)
UNCERTAIN = {"loss": 9.0, "loss_sd": 3.0, "max_loss": 100.0}


def by_rate():
    return jf.load(pl.DataFrame({"event_id": [1, 2], "rate": 15.0, **UNCERTAIN}), years=100)


def by_year():
    return jf.load(pl.DataFrame({"year": EVENT % 100, "event_id": EVENT, **UNCERTAIN}), years=100)


def by_occurrence():
    hazard = pl.DataFrame({"event_id": [1], "risk_id": 1, "value": 100.0, "damage_ratio": 0.09})
    hazard = hazard.with_columns(probability=1.0, damage_sd=0.01)
    occurrence = pl.DataFrame({"year": EVENT % 100, "event_id": 1})
    return jf.load(hazard, occurrence=occurrence, years=100)


@pytest.mark.parametrize("model", [by_rate, by_year, by_occurrence])
def test_too_many_events_are_refused_with_a_limit_that_allows_them(model, monkeypatch):
    monkeypatch.setenv("JAXFLOOD_MEMORY_GB", "0.502")
    with pytest.raises(jf.InputError, match=r"3,000 .*needs about 0\.5 GB") as refusal:
        jf.summarise(model())
    monkeypatch.setenv(*re.search(r"set (\w+)=(\d+)", str(refusal.value)).groups())
    assert jf.summarise(model()).aal == pytest.approx(270)


def test_a_loss_table_too_large_to_hold_is_refused_as_it_is_read(monkeypatch):
    monkeypatch.setenv("JAXFLOOD_MEMORY_GB", "0.5001")
    with pytest.raises(jf.InputError, match="held whole, and this has at least 3,000 rows"):
        by_year()


def test_the_limit_follows_the_machine(monkeypatch):
    monkeypatch.delenv("JAXFLOOD_MEMORY_GB", raising=False)
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 2_000_000}.get)
    model = jf.load(pl.DataFrame({"event_id": [1, 2, 3], "rate": 170.0, **UNCERTAIN}), years=39_000)
    with pytest.raises(jf.InputError, match=r"24\.4 GB of memory, past the limit of 1\.5 GB"):
        jf.summarise(model)
