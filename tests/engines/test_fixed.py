"""Fixed losses take a short way to their summary, which must end where the long one does."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxflood as jf

YEARS = 120
EVENT = pl.col("event_id")


def table():
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "year": rng.integers(1, YEARS - 10, 900),
            "event_id": rng.integers(0, 150, 900),  # so that some come twice in a year
            "loss": rng.lognormal(8, 2, 900) * rng.integers(0, 9, 900).clip(0, 1),
        }
    )


KINDS = {
    "repeats": table(),
    "in order": table().unique(["year", "event_id"]).sort("year", "event_id"),
    "no events": table().drop("event_id"),
    "huge ids": table().unique(["year", "event_id"]).with_columns(EVENT * 2**55),
    "negative ids": table().with_columns(EVENT - 20, pl.col("year") - 50),
    "words": table().with_columns(EVENT.cast(pl.String) + "b"),
    "maxima": table().with_columns(max_loss=pl.when(EVENT > 9).then(pl.col("loss") * 3.3)),
    "no deviation": table().with_columns(max_loss=1e9, loss_sd=0.0),
    "segments": table().with_columns(region=pl.int_range(900) % 11),
    "samples": table().with_columns(sample_id=pl.int_range(900) % 2 + 1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_summary_is_that_of_a_pass_over_the_batches(kind):
    model = jf.load(KINDS[kind], years=YEARS)
    in_batches = replace(model, parts=[model.batches])
    by = "region" if kind == "segments" else None
    short = jf.summarise(model, by=by)
    long = jf.summarise(in_batches, by=by)
    # The rows of one cell are added in another order.
    assert_frame_equal(short.sums, long.sums, rel_tol=1e-14, abs_tol=0)
    assert short.warnings == long.warnings
    assert short.batch_claims == long.batch_claims


def test_files_may_differ_in_whether_their_labels_are_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("year,event_id,loss\n10,7,1\n9,10,2\n")
    (tmp_path / "b.csv").write_text("year,event_id,loss\n9,007,4\n9,9,8\n")
    cells = jf.summarise(jf.load(tmp_path, years=10)).cells
    expected = [("9", "9", 8), ("9", "10", 2), ("9", "007", 4), ("10", "7", 1)]
    assert cells.select("year", "event", "mean").rows() == expected


def test_risks_are_events_in_order_of_appearance_with_their_largest_loss():
    expected = table().group_by(EVENT.cast(pl.String), maintain_order=True).agg(pl.max("loss"))
    portfolio = jf.load(table(), years=YEARS).portfolio
    assert portfolio.select("risk_id", "value").rows() == expected.rows()
