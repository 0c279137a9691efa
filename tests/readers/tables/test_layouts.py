"""One table gives one result, however it is laid out, split, ordered or named."""

import glob
import gzip
import os
import pickle

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import jaxflood as jf
from jaxflood.readers.formats import source

FLOATS = [getattr(pl, name) for name in ("Float16", "Float32") if hasattr(pl, name)]


def floods(depths):
    """A table that holds its portfolio, and the other arguments of `load`."""
    rng = np.random.default_rng(0)
    event, risk = np.divmod(rng.choice(60, 40, replace=False), 10)
    rows = pl.DataFrame({"year": event // 2, "event_id": event, "risk_id": risk})
    rows = rows.with_columns(value=100 + risk, deductible=10 * (risk % 2))
    if not depths:
        drawn = {name: rng.random(40) for name in ("probability", "alpha", "beta")}
        return rows.with_columns(**drawn), {}
    rows = pl.concat([rows, rows]).with_columns(depth=rng.random(80), probability=0.4)
    curve = pl.DataFrame({"curve": "a", "depth": [0.0, 1], "damage_mean": [0.1, 0.7]})
    return rows, {"vulnerability": curve}


@settings(max_examples=12)
@given(
    depths=st.booleans(),
    keys=st.lists(st.sampled_from(["year", "deductible"]), unique=True),
    batch=st.sampled_from([13, 1000]),
    seed=st.integers(0, 2**32),
)
def test_one_table_gives_one_result(depths, keys, batch, seed, load, tmp_path_factory):
    rows, options = floods(depths)
    expected = jf.summarise(load(rows, **options))
    rng = np.random.default_rng(seed)
    top = tmp_path_factory.mktemp("layout") / "run[1]"
    rows = rows[rng.permutation(len(rows))].with_columns(file=rng.integers(2, size=len(rows)))
    for (*values, file), part in rows.group_by(*keys, "file", maintain_order=True):
        folder = top.joinpath(*map("{}={}".format, keys, values))
        folder.mkdir(parents=True, exist_ok=True)
        part = part.select(rng.permutation(part.columns).tolist()).drop(*keys, "file")
        kind = rng.choice(["parquet", "csv", "csv.gz"])
        if kind == "parquet":
            part.write_parquet(folder / f"{file}.parquet", row_group_size=7)
        else:
            text = part.write_csv().encode()
            (folder / f"{file}.{kind}").write_bytes(text if kind == "csv" else gzip.compress(text))
    files = [str(path) for path in top.rglob("*.*")]
    namings = [top, f"{top}/**/*.*", rng.permutation(files).tolist(), list(top.iterdir())]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BATCH_ROWS", batch)
        models = [load(namings[i], **options) for i in rng.permutation(4)[:2]]
        first = jf.summarise(models[0])
        second = jf.summarise(pickle.loads(pickle.dumps(models[1])))
    assert_frame_equal(first.cells, expected.cells, rel_tol=1e-12, abs_tol=1e-9)
    assert_frame_equal(first.cells, second.cells, check_exact=True)
    assert first.warnings == second.warnings == expected.warnings


def test_a_folder_that_holds_every_file(hazard, portfolio, load, read, save, tmp_path):
    path = save("p/deductible=10/0.parquet", portfolio)
    for naming in (tmp_path / "p", path.parent, path, f"{tmp_path}/p/*/*.parquet"):
        assert read(hazard, naming)["deductible"] == [10] * 4
        assert "deductible=10, which gives every row's" in load(hazard, naming).warnings[0]
    assert not load(hazard, path, columns={"deductible": "none"}).net
    far = load(hazard, save("limit=5/inputs/p.csv", portfolio))
    assert not far.net
    assert "limit=5, which gives it no column" in far.warnings[0]
    assert not load(hazard, f"{path.parent}/../../{save('p.csv', portfolio).name}").warnings


def test_a_name_that_exists_is_no_pattern(hazard, portfolio, clean, read, save, tmp_path):
    save("a/run[1]/h.parquet", hazard)
    save("a/run1/h.parquet", hazard[:1])
    save("b/run1/h.parquet", hazard[:1])
    for pattern in ("a/run[1]/*.parquet", "*/run[1]/h.parquet"):
        assert read(tmp_path / pattern, portfolio) == clean
    assert len(read(tmp_path / "[ab]/run1/*.parquet", portfolio)["year"]) == 2


def test_unfinished_files_of_spark(hazard, portfolio, clean, read, save, tmp_path):
    save("spark/_metadata_of_floods.parquet", hazard)
    save("spark/_temporary/0/part-0.parquet", hazard)
    save("spark/_SUCCESS", "")
    for pattern in (f"{tmp_path}/spark/**/*.parquet", f"{tmp_path}/spark/*"):
        expanded = glob.glob(pattern, recursive=True)
        assert read(pattern, portfolio) == read(expanded, portfolio) == clean


@pytest.mark.parametrize(
    ("log", "remedy"),
    [("_delta_log/0.json", "scan_delta"), ("metadata/v2.metadata.json", "scan_iceberg")],
)
def test_a_table_with_a_log_is_refused(log, remedy, hazard, portfolio, refusal, save, tmp_path):
    files = [save(f"t/data/{name}.parquet", hazard) for name in ("old", "new")]
    save(f"t/{log}", "{}")
    for naming in (tmp_path, files[0].parent, files, f"{tmp_path}/t/**/*.parquet"):
        assert remedy in refusal(naming, portfolio)


def test_links(hazard, portfolio, clean, read, refusal, save, tmp_path):
    folder = save("h/limit=1/0.csv", hazard).parent
    (folder / "again").symlink_to(folder)
    assert read(folder, portfolio, ground_up=True) == clean
    (tmp_path / "h/limit=2").symlink_to(folder)
    assert "are one file" in refusal(tmp_path / "h", portfolio)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_that_changes_after_loading(suffix, hazard, portfolio, load, save):
    path = save(f"h.{suffix}", hazard)
    model = load(path, portfolio)
    os.utime(save(path.name, hazard.with_columns(pl.col("alpha").reverse())), (0, 0))
    for use in (jf.summarise, pickle.dumps):
        with pytest.raises(jf.InputError, match="changed or gone since it was loaded"):
            use(model)


@pytest.mark.parametrize("depths", [False, True])
def test_a_query_with_no_fixed_order_gives_one_order(depths, load):
    rows, options = floods(depths)

    def draws(query):
        result = jf.return_levels(load(query, **options), method="standard", return_periods=[5])
        return result.levels

    grouped = rows.lazy().group_by(rows.columns).agg()
    joined = rows.reverse().lazy().join(pl.LazyFrame({"year": [2, 0, 1]}), on="year")
    assert draws(grouped) == draws(grouped) == draws(joined)


@pytest.mark.parametrize("kind", FLOATS)
def test_narrow_floats(kind, hazard, portfolio, clean, read, refusal):
    assert read(hazard.cast({"risk_id": kind}), portfolio) == clean
    first = 2**24 if kind == pl.Float32 else 2**11
    ids = hazard.with_columns(event_id=pl.Series([first, first + 1, 1, 2]).cast(kind))
    assert "may have lost digits in 2 rows" in refusal(ids, portfolio)

    mean = np.array([0.999, 0.9999, 0.3, 0.001])
    rows = hazard.drop("alpha", "beta").with_columns(
        damage_mean=mean, damage_sd=np.sqrt(mean * (1 - mean))
    )
    for narrow in (["damage_mean"], ["damage_sd"], ["damage_mean", "damage_sd"]):
        stored = rows.cast(dict.fromkeys(narrow, kind))
        assert read(stored, portfolio)["spread"][2] == pytest.approx(1, abs=2e-3)
        assert "too large" in refusal(stored.with_columns(pl.col("damage_sd") * 1.01), portfolio)


def test_types_that_are_not_labels(hazard, portfolio, clean, read, refusal):
    text = hazard.with_columns(pl.col("event_id").cast(pl.String).cast(pl.Binary))
    assert read(text, portfolio) == clean
    for cell, kind in [(b"\xff", "Binary"), ([1], "List"), ({"a": 1}, "Struct")]:
        rows = hazard.with_columns(event_id=pl.Series([cell] * 4))
        assert f"'event_id' has the type {kind}" in refusal(rows, portfolio)
