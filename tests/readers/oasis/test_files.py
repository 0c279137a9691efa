import os
import struct
import zlib
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxflood as jf
from jaxflood.errors import InputError
from jaxflood.readers.oasis.load import load_oasis
from jaxflood.readers.oasis.reader import is_run_directory
from jaxflood.readers.oasis.tables import footprint_binary
from scripts import oasis_models
from scripts.oasis_models import FORMS, Item, Run, pack
from tests.readers.oasis.reference import rows_of

BASE = replace(FORMS["csv"], form="binary")


def read(folder):
    return rows_of(load_oasis(folder, years=5))


def written(form, folder):
    return replace(BASE, form=form).write(folder)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return read(BASE.write(tmp_path_factory.mktemp("binary")))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_terms(form, expected, tmp_path):
    assert read(written(form, tmp_path / "run [1]")) == expected


def test_piwind_csv_files_give_the_same_terms(shared, tmp_path):
    run = shared / "oasis/piwind-10"
    for path in [*run.glob("*/*.csv"), run / "input/events.bin", run / "input/occurrence.bin"]:
        (tmp_path / path.parent.name).mkdir(exist_ok=True)
        (tmp_path / path.relative_to(run)).write_bytes(path.read_bytes())
    binary, text = (rows_of(load_oasis(x, ignore_correlation=True)) for x in (run, tmp_path))
    assert binary == text


def test_untidy_csv(expected, tmp_path):
    for path in written("csv", tmp_path).glob("*/*.csv"):
        lines = [", ".join(line.split(",")[::-1]) for line in path.read_text().upper().splitlines()]
        text = "\r\n".join([*lines, "", ""]).replace("DAMAGE_TYPE", "interval_type")
        path.write_bytes(text.encode("utf-8-sig"))
    assert read(tmp_path) == expected


def test_five_column_correlations_csv(expected, tmp_path):
    path = written("csv", tmp_path) / "input/correlations.csv"
    pl.read_csv(path).drop("source_item_id").write_csv(path)
    assert read(tmp_path) == expected


@pytest.mark.parametrize(("form", "count"), [("older", 6), ("binary", 5)])
def test_correlation_records_are_told_apart_by_item_count(form, count, tmp_path):
    items = [Item(1, 1, 1, i, i, 0.5 * (i == count)) for i in range(1, count + 1)]
    Run(items=items, form=form).write(tmp_path)
    assert (tmp_path / "input/correlations.bin").stat().st_size == 120
    assert load_oasis(tmp_path).factors == (1,)


def test_wide_fields_need_oasis_variables(tmp_path, monkeypatch):
    def wide(code, rows):
        code = code.replace("iIIiI", "iIQiI").replace("Iif", "Qif")
        return pack(code.replace("f", "d"), rows)

    narrow = read(Run().write(tmp_path / "narrow"))
    monkeypatch.setattr(oasis_models, "pack", wide)
    far = 2**63
    items = [item._replace(area=item.area + far) for item in Run.items]
    Run(items, footprint=[(e, a + far, *rest) for e, a, *rest in Run.footprint]).write(tmp_path)
    with pytest.raises(InputError, match="OASIS_AREAPERIL_TYPE"):
        read(tmp_path)
    monkeypatch.setenv("OASIS_AREAPERIL_TYPE", "u8")
    monkeypatch.setenv("OASIS_FLOAT", "f8")
    rows = read(tmp_path)
    np.testing.assert_allclose([rows[key] for key in narrow], list(narrow.values()), rtol=1e-5)


def test_first_form_wins_and_the_pickle_is_not_read(expected, tmp_path):
    Run(form="zipped").write(tmp_path)
    written("chunked", tmp_path)
    (tmp_path / "static/footprint_lookup.bin").write_bytes(b"not even a pickle")
    assert read(tmp_path) == expected
    (tmp_path / "static/footprint_lookup.parquet").unlink()
    assert read(tmp_path) != expected  # the zipped form is now the first that is complete
    (tmp_path / "static/footprint.idx.z").unlink()
    with pytest.raises(InputError, match=r"no footprint_lookup\.parquet"):
        read(tmp_path)


def test_number_of_periods(tmp_path):
    assert load_oasis(Run().write(tmp_path / "binary")).years == 5
    with pytest.raises(InputError, match="5 periods, but years= gives 6"):
        load_oasis(tmp_path / "binary", years=6)
    with pytest.raises(InputError, match="Give it with years="):
        load_oasis(written("csv", tmp_path))
    assert load_oasis(tmp_path, years=9).years == 9
    (tmp_path / "input/periods.bin").write_bytes(pack("id", [(i + 1, 1 / 8) for i in range(8)]))
    assert load_oasis(tmp_path).years == 8


def test_incomplete_run_is_recognised_and_names_what_it_lacks(tmp_path):
    assert not is_run_directory(tmp_path)
    for path in list(Run().write(tmp_path).glob("*/*")):
        if path.stem != "correlations":
            content = path.read_bytes()
            path.unlink()
            assert is_run_directory(tmp_path)
            with pytest.raises(InputError, match=f"has no .*{path.name}"):
                load_oasis(tmp_path)
            path.write_bytes(content)
    assert not is_run_directory(path)
    (tmp_path / "static").rename(tmp_path / "elsewhere")
    assert is_run_directory(tmp_path)


@pytest.mark.parametrize(
    ("form", "name", "offset", "code", "value", "message"),
    [
        ("binary", "occurrence.bin", 0, "i", 2, "date options are 2"),
        ("binary", "occurrence.bin", 4, "i", 2**31 - 1, "2,147,483,647 periods"),
        ("binary", "occurrence.bin", 4, "i", 0, "0 periods"),
        ("binary", "footprint.bin", 0, "i", 2**31 - 1, "header: num_intensity_bins"),
        ("binary", "footprint.bin", 0, "i", 2, "intensity_bin_id is 3"),
        ("binary", "footprint.bin", 4, "i", 77, "header: flags is 77"),
        ("binary", "footprint.idx", 0, "i", 2, "an earlier row has the same id"),
        ("binary", "footprint.idx", 4, "q", -8, "offset is -8"),
        ("binary", "footprint.idx", 4, "q", 2**62, "end to end"),
        ("binary", "footprint.idx", 12, "q", 2**62, "record 1: size"),
        ("binary", "footprint.idx", 12, "q", -12, "record 1: size"),
        ("binary", "vulnerability.bin", 0, "i", 2**31 - 1, "header: num_damage_bins"),
        ("binary", "vulnerability.bin", 0, "i", 3, "damage_bin_id is 4"),
        ("binary", "items.bin", 20, "i", 1, "record 2: item_id is 1"),
        ("binary", "correlations.bin", 0, "i", 99, "lacks that item"),
        ("binary", "damage_bin_dict.bin", 0, "i", 2, "by position"),
        ("indexed", "vulnerability.idx", 12, "q", 2**62, "record 1: size"),
        ("indexed", "vulnerability.idx", 20, "q", 144, "compressed vulnerabilities"),
        ("zipped-sized", "footprint.idx.z", 20, "q", 12 * 2**50, "inflated_size"),
        ("zipped-sized", "footprint.idx.z", 20, "q", 12, "event 1 is cut off, or inflates"),
        ("zipped", "footprint.bin.z", 8, "i", 0, "cannot be read"),
    ],
)
def test_corrupt_field(form, name, offset, code, value, message, tmp_path):
    (path,) = written(form, tmp_path).glob(f"*/{name}")
    data = bytearray(path.read_bytes())
    struct.pack_into(code, data, offset, value)
    path.write_bytes(data)
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path)
    assert name in str(error.value)


@pytest.mark.parametrize(
    ("name", "kept", "message"),
    [
        ("footprint.idx", -20, "cut off or stale"),
        ("footprint.bin", -12, "cut off or stale"),
        ("occurrence.bin", 5, "cut off within its 8-byte header"),
        ("vulnerability.bin", -3, "16-byte records"),
        ("correlations.bin", -24, "4 rows for 5 items"),
        ("items.bin", 0, "no items"),
    ],
)
def test_cut_off_file(name, kept, message, tmp_path):
    (path,) = BASE.write(tmp_path).glob(f"*/{name}")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_event_that_inflates_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(footprint_binary, "MAX_EVENT_BYTES", 1200)
    block, static = zlib.compress(bytes(120_000)), written("zipped", tmp_path) / "static"
    (static / "footprint.bin.z").write_bytes(pack("ii", [(4, 0)]) + block)
    (static / "footprint.idx.z").write_bytes(pack("iqq", [(1, 8, len(block))]))
    with pytest.raises(InputError, match="limit of 1,200 bytes"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [1, -2, 3]}, r"coverages.csv, line 3: tiv is -2"),
        ({"values": [1, "nan", 3]}, "tiv is nan"),
        ({"values": [1, "", 3]}, "tiv is empty"),
        ({"values": [1, "2,5", 3]}, "coverages.csv cannot be read"),
        ({"values": [1, 2]}, "coverage_id is 3, but coverages.csv has coverages 1 to 2"),
        ({"items": [Item(1, 1, 1, 1.5, 1)]}, "group_id is '1.5'"),
        ({"items": [Item(1, 1, 6, 1, 1)]}, "no vulnerability_id 6"),
        ({"events": [1, 1]}, "line 3: event_id is 1"),
        ({"occurrence": [(1, 6)]}, "period_no is 6"),
        ({"footprint": [("x", 1, 1, 1)]}, "line 2: event_id is 'x'"),
        ({"footprint": [(1, 1, 1, "0,5")]}, "footprint.csv cannot be read"),
        ({"footprint": [(1, 1, 1, 1), (2, 1, 1, 1.5)]}, r"line 3 \(event 2\): probability is 1.5"),
        ({"footprint": [(1, 1, 1, 0)]}, "some probability"),
        ({"footprint": [(1, 1, 1, 0.5), (1, 9, 1, 1), (1, 1, 2, 0.5)]}, "adjacent"),
        ({"vulnerability": [(1, 1, 1, 1), (2, 1, 6, 1)]}, "dictionary has bins 1 to 5"),
        ({"vulnerability": [(1, 1, 1, 1), (2, 1, 1, 1), (1, 1, 1, 1)]}, "line 4: .* earlier row"),
        ({"vulnerability": [(1, 1, 1, 1), (2, 1, 2, 1e-30)]}, "must sum to 1"),
        ({"bins": [(0.5, 0.2, 0.3, 0)]}, "at least bin_from"),
        ({"bins": [(0, 0.2, 0.3, 0)]}, "within its bin"),
        ({"bins": Run.bins[1:] * 2, "footprint": [(1, 1, 4, 1)]}, "no rows for intensity bin 4"),
    ],
)
def test_wrong_value(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(Run(form="csv", **change).write(tmp_path))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("input/items.csv", ",", ";", "no column item_id"),
        ("input/occurrence.csv", "\n", "\r", "CR alone"),
        ("input/coverages.csv", "\n1,", "\n2,", "by position"),
        ("static/damage_bin_dict.csv", "damage_type", "damage type", "no column damage_type"),
    ],
)
def test_csv_that_could_be_misread(name, old, new, message, tmp_path):
    path = written("csv", tmp_path) / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read(tmp_path)


@pytest.mark.parametrize(
    "form", ["binary", "csv", "zipped", "zipped-sized", "indexed", "parquet", "chunked"]
)
def test_damaged_bytes_give_sound_terms_or_an_input_error(form, tmp_path):
    files = sorted(path for path in written(form, tmp_path).rglob("*") if path.is_file())

    @settings(max_examples=20)
    @given(st.sampled_from(files), st.randoms(use_true_random=True))
    def check(path, random):
        original = path.read_bytes()
        start, noise = random.randrange(len(original)), random.randbytes(random.choice([1, 1, 4]))
        end = start + random.choice([len(noise)] * 4 + [0, len(original)])
        path.write_bytes(original[:start] + noise + original[end:])
        try:
            for term in read(tmp_path).values():
                assert np.isfinite(term).all()
                assert 0 <= term.low <= term.mean <= term.high
                assert term.variance >= 0
                assert 0 <= term.chance <= 1
        except InputError:
            pass
        finally:
            path.write_bytes(original)

    check()


def test_a_footprint_that_changes_after_loading(tmp_path):
    model = jf.load(Run().write(tmp_path))
    os.utime(next(tmp_path.rglob("footprint.bin")), (0, 0))
    with pytest.raises(jf.InputError, match="changed or gone since it was loaded"):
        next(model.batches())
