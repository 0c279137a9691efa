"""A stream from Polars passes its errors on, and may be left half read."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from jaxflood.readers.formats.polars_streaming import generated, is_ordered, stream_rows


def test_rows_come_whole_and_in_order():
    frame = pl.DataFrame({"x": range(1000)})
    assert pl.concat(stream_rows(frame.lazy(), 30)).equals(frame)


def test_an_error_reaches_the_reader():
    query = pl.LazyFrame({"x": ["1", "two"]}).cast(pl.Int64)
    with pytest.raises(pl.exceptions.PolarsError, match="two"):
        list(stream_rows(query, 1))


def test_python_exits_while_a_stream_is_half_read():
    """As when a script stops at an InputError, whose traceback holds the stream."""
    script = f"""
import polars as pl
from {stream_rows.__module__} import stream_rows
stream = stream_rows(pl.LazyFrame(dict(x=range(1000))), 10)
next(stream)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")


def test_which_queries_keep_their_order(tmp_path):
    frame = pl.DataFrame({"x": [1, 2], "y": [3, 4]})
    x = pl.col("x")
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_csv(tmp_path / "a.csv")
    rows = pl.concat([pl.scan_parquet(tmp_path / "a.parquet"), pl.scan_csv(tmp_path / "a.csv")])
    rows = rows.filter(x > 0).with_columns(z=x * 2).rename({"y": "w"}).drop("z").with_row_index()
    assert is_ordered(rows.head(3))
    assert is_ordered(frame.lazy())
    others = rows.join(rows, on="x"), rows.group_by("x").len(), rows.unique(), rows.sort("x")
    assert not any(map(is_ordered, (*others, rows.select(x.unique()), rows.select(x.shuffle()))))


def test_generated_frames_are_written_in_order(tmp_path):
    frame = pl.DataFrame({"x": range(100)})
    generated(lambda: frame.iter_slices(7), frame.schema).sink_parquet(tmp_path / "a")
    assert pl.read_parquet(tmp_path / "a").equals(frame)


def test_a_sorted_sum_by_group_repeats_to_the_last_digit():
    frame = pl.DataFrame({"key": np.arange(2000) % 97, "x": np.random.default_rng(0).random(2000)})
    first, *others = (
        rows.group_by("key").agg(pl.col("x").sort().sum()).sort("key")
        for rows in (frame, frame, frame.reverse())
    )
    assert all(map(first.equals, others))
