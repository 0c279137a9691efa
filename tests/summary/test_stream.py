from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf
from jaxflood.readers.formats import source
from jaxflood.summary import stream
from jaxflood.summary.tiles import ROWS


def summarise(*tables, years=60):
    return jf.summarise(jf.load(*tables, years=years))


def enumerated(rows):
    """The moments of a total, from every way in which its subrisks can flood."""
    each = rows["value"] * rows["damage_mean"] / rows["subrisks"]
    p, size = (np.repeat(x.to_numpy(), rows["subrisks"]) for x in (rows["probability"], each))
    floods = np.array(list(product([0, 1], repeat=len(p))))
    weight = np.where(floods, p, 1 - p).prod(axis=1)
    total, weight = (floods @ size)[weight > 0], weight[weight > 0]
    m2, m3, m4 = (weight @ (total - weight @ total) ** k for k in (2, 3, 4))
    return {
        "mean": weight @ total,
        "variance": m2,
        "third": m3,
        "fourth": m4 - 3 * m2**2,
        "low": total.min(),
        "high": total.max(),
        "log_floor": np.log(weight[total == total.min()].sum()),
    }


def test_years_and_events_match_enumeration(coins):
    summary = summarise(coins, years=10)
    assert summary.cells["year", "event"].rows() == [
        ("2", "1"),
        ("2", "2"),
        ("7", "3"),
        ("10", "4"),
    ]
    assert summary.year_of_cell.tolist() == [0, 0, 1, 2]
    for actual in (*summary.cells.to_dicts(), *summary.by_year.to_dicts()):
        rows = coins.filter(year=int(actual["year"]))
        expected = enumerated(
            rows.filter(event_id=int(actual["event"])) if "event" in actual else rows
        )
        assert {name: actual[name] for name in expected} == pytest.approx(expected, rel=1e-12)
    assert summary.aal == (256.25 + 20 + 65) / 10
    law = enumerated(coins.filter(year=2))
    assert summary.to_frame().row(0) == pytest.approx(
        ("2", 256.25, law["variance"] ** 0.5, law["third"] / law["variance"] ** 1.5, 0, 500, 2.875)
    )
    assert summary.to_frame().row(1) == ("7", 20, 0, None, 20, 20, 0)


def test_beta_losses_match_scipy(tables):
    rows = tables[0].join(tables[1], "risk_id")
    p, n, year = (rows[name].to_numpy() for name in ("probability", "subrisks", "year"))
    size = rows["value"].to_numpy() / n
    m, m2, m3, m4 = (
        p * size**k * stats.beta.moment(k, rows["alpha"], rows["beta"]) for k in (1, 2, 3, 4)
    )
    v, up = m2 - m**2, size - m
    sums = {
        "mean": m,
        "variance": v,
        "third": m3 - 3 * m * m2 + 2 * m**3,
        "fourth": m4 - 4 * m * m3 - 3 * m2**2 + 12 * m**2 * m2 - 6 * m**4,
        "low": 0,
        "high": size,
        "log_floor": np.log1p(-p),
        "claims": p,
        "ranges": size**2,
        "up1": v * up,
        "up2": v * up**2,
        "down1": v * m,
        "down2": v * m**2,
    }
    actual = summarise(*tables).by_year
    for name, x in sums.items():
        np.testing.assert_allclose(actual[name], np.bincount(year, n * x)[1:], 1e-11, err_msg=name)
    for name, x in {"up": up, "down": m}.items():
        np.testing.assert_allclose(actual[name], [x[year == y].max() for y in range(1, 61)], 1e-13)


@pytest.mark.parametrize("rows", [97, 2000, 300_000])
def test_order_and_batches_do_not_matter(rows, tables, assert_same, monkeypatch):
    expected = summarise(*tables)
    monkeypatch.setattr(source, "BATCH_ROWS", rows)
    monkeypatch.setattr(stream, "PENDING_CELLS", 10)
    shuffled = [table.sample(fraction=1, shuffle=True, seed=rows) for table in tables]
    assert_same(summarise(*shuffled), expected)
    assert summarise(*shuffled).cells.equals(summarise(*shuffled).cells)


@pytest.mark.parametrize("rows", [ROWS - 1, ROWS, 2 * ROWS + 1])
def test_every_row_can_be_a_cell_of_its_own(rows):
    p = np.random.default_rng(0).random(rows)
    table = pl.DataFrame({"event_id": np.arange(rows), "probability": p}).with_columns(
        year=1, risk_id=1, value=8, damage_mean=1, damage_sd=0
    )
    np.testing.assert_array_equal(summarise(table).cells["mean"], 8 * p)


def test_no_rows(coins, tmp_path):
    summary = summarise(coins.clear(), coins["risk_id", "value"].unique())
    assert (summary.aal, len(summary.cells), len(summary.to_frame())) == (0, 0, 0)
    assert "no rows" in summary.warnings[0]
    for name in "ab":
        summary.save(tmp_path / f"{name}.parquet")
    result = jf.return_levels(jf.load(tmp_path), return_periods=[2, 50])
    assert [row["interval_upper"] for row in result.levels] == [0, 0]


def test_repeats_in_other_batches_are_counted(coins, monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 3)
    summary = summarise(pl.concat([coins, coins]))
    assert summary.warnings[0].startswith("7 hazard rows repeat")
    assert summary.aal == 2 * summarise(coins).aal


def test_too_many_years_are_counted(coins, tables):
    with pytest.raises(jf.InputError, match=r"has 3 distinct years \(2, 7, 10\), but years is 2"):
        summarise(coins, years=2)
    with pytest.raises(jf.InputError, match=r"has 60 distinct years \(1, 2, 3, ..., 60\)"):
        summarise(*tables, years=59)


def test_too_many_years_stop_the_reading(tables):
    read = []

    def batches():
        for (year,), rows in tables[0].group_by("year", maintain_order=True):
            read.append(year)
            yield from jf.load(rows, tables[1], years=1).batches()

    model = replace(jf.load(*tables, years=5), parts=[batches])
    with pytest.raises(jf.InputError, match=r"at least 6 distinct years \(1, 2, 3, ..., 6\)"):
        jf.summarise(model)
    assert len(read) <= 7 + stream.THREADS  # each thread is a batch ahead


def test_overflow_is_refused(coins):
    summary = summarise(coins)
    with pytest.raises(jf.InputError, match="losses of year 2 are too large"):
        replace(summary, sums=summary.sums.with_columns(fourth=np.inf))
