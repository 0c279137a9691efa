"""Hazard tables of depths, and tables by event."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf
from jaxflood.readers.synthetic.floods import write_synthetic

CURVES = pl.DataFrame(
    {
        "curve": ["low"] * 4 + ["high"] * 3 + ["step"],
        "depth": [-0.5, 0.3, 1.0, 2.5, 0.0, 0.4, 2.0, 0.8],
        "damage_mean": [0.05, 0.2, 0.5, 0.9, 0.0, 0.0, 1.0, 0.3],
        "damage_sd": [0.1, 0.15, 0.2, 0.05, 0.0, 0.0, 0.0, 0.2],
    }
)
LINE = pl.DataFrame({"depth": [0, 10], "damage_mean": [0, 1]})
HOUSE = pl.DataFrame({"risk_id": [1], "value": [1000]})


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    portfolio = pl.DataFrame(
        {
            "risk_id": np.arange(12),
            "value": rng.uniform(1e5, 1e6, 12),
            "subrisks": rng.integers(1, 5, 12),
            "curve": rng.choice(["low", "high", "step"], 12),
            "floor_height": rng.uniform(0, 0.8, 12),
        }
    )
    rows = [
        (event // 2, event, risk, rng.uniform(-0.3, 3.5), weight)
        for event in range(16)
        for risk in rng.choice(12, 5, replace=False)
        for weight in rng.dirichlet(np.ones(rng.integers(2, 6)))[1:]
    ]
    names = ["year", "event_id", "risk_id", "depth", "probability"]
    return pl.DataFrame(rows, names, orient="row"), portfolio


def reference(hazard, portfolio):
    """Each year's first three cumulants, a row at a time."""
    totals = np.zeros((8, 3))
    for (year, _, risk), rows in hazard.group_by("year", "event_id", "risk_id"):
        _, value, count, name, floor = portfolio.row(risk)
        curve, depth = CURVES.filter(curve=name), rows["depth"].to_numpy()
        m, s = (np.interp(depth - floor, curve[:, 1], curve[:, i], left=0) for i in (2, 3))
        w = rows["probability"].to_numpy() * (depth > 0) * (m > 0)
        cubes = m**3
        for i in np.flatnonzero((s > 0) & (w > 0)):
            size = m[i] * (1 - m[i]) / s[i] ** 2 - 1
            cubes[i] = stats.beta(m[i] * size, (1 - m[i]) * size).moment(3)
        raw = np.array([m, m * m + s * s, cubes]) @ w
        a, b, c = raw * (value / count) ** np.arange(1, 4)
        totals[year] += count * np.array([a, b - a * a, c - 3 * a * b + 2 * a**3])
    return totals


def cumulants(model):
    years = jf.summarise(model).to_frame().sort(pl.col("year").cast(int))
    return years.select(
        "mean", pl.col("sd") ** 2, pl.col("skewness") * pl.col("sd") ** 3
    ).to_numpy()


def test_moments_agree_with_numpy(tables, load):
    model = load(*tables, vulnerability=CURVES)
    np.testing.assert_allclose(cumulants(model), reference(*tables), rtol=1e-11)
    assert model.warnings == ()


@pytest.mark.parametrize("order", ["event_id", "risk_id", "depth"])
@pytest.mark.parametrize("files", [1, 3])
def test_depths_of_one_risk_may_lie_anywhere(order, files, tables, load, save, monkeypatch):
    monkeypatch.setattr("jaxflood.readers.formats.source.BATCH_ROWS", 37)
    hazard, portfolio = tables
    pieces = hazard.sort(order).iter_slices(-(-len(hazard) // files))
    paths = [save(f"h{i}.parquet", piece) for i, piece in enumerate(pieces)]
    model = load(paths, portfolio, vulnerability=CURVES)
    np.testing.assert_allclose(cumulants(model), reference(*tables), rtol=1e-11)
    if order != "depth":  # no row waits for long
        assert max(len(batch.cell) for batch in model.batches()) < 30


@pytest.mark.parametrize("by", ["year", "risk_id"])
def test_files_that_share_no_loss_are_separate_parts(by, tables, load, save):
    paths = [save(f"h{i}.csv", piece) for i, piece in enumerate(tables[0].partition_by(by))]
    model = load(paths, tables[1], vulnerability=CURVES)
    assert len(model.parts) == len(paths)
    np.testing.assert_allclose(cumulants(model), reference(*tables), rtol=1e-11)


def test_the_portfolio_may_stand_in_the_hazard_table(tables, load):
    hazard, portfolio = tables
    joined = hazard.join(portfolio, "risk_id")
    for given in ([joined], [joined, portfolio.drop("curve", "floor_height")]):
        found = cumulants(load(*given, vulnerability=CURVES))
        np.testing.assert_allclose(found, reference(*tables), rtol=1e-11)


def test_the_pure_function_gives_the_same_terms(tables, load):
    hazard, portfolio = tables
    rows = hazard.filter(year=0).group_by("event_id", "risk_id").agg("depth", "probability")
    total = np.zeros(3)
    for _, risk, depth, probability in rows.rows():
        _, value, subrisks, name, floor = portfolio.row(risk)
        curve = CURVES.filter(curve=name).drop("curve").to_numpy().T
        terms = jf.depth_terms(
            [depth], value, *curve, probability=probability, floor_height=floor, subrisks=subrisks
        )
        total += subrisks * np.concatenate([terms.mean, terms.variance, terms.third])
    np.testing.assert_allclose(total, reference(*tables)[0], rtol=1e-11)


def flood(**columns):
    return pl.DataFrame({"year": 1, "event_id": 1, "risk_id": 1} | columns)


def loss(hazard, portfolio=HOUSE, vulnerability=LINE, **options):
    model = jf.load(hazard, portfolio, years=1, vulnerability=vulnerability, **options)
    return sum(batch.losses.terms().mean.sum() for batch in model.batches())


@pytest.mark.parametrize(
    ("depth", "floor", "ratio"),
    [(0.0, -2, 0), (-1.0, -3, 0), (0.9, 0, 0), (1.0, 0, 0.2), (1.4, 0.4, 0.2), (9.0, 0, 0.6)],
)
def test_the_ends_of_a_curve(depth, floor, ratio):
    curve = pl.DataFrame({"depth": [1, 2], "damage_mean": [0.2, 0.6]})
    house = HOUSE.with_columns(floor_height=floor)
    assert loss(flood(depth=depth), house, curve) == pytest.approx(1000 * ratio)


@pytest.mark.parametrize(
    ("depth", "curve", "floor", "unit", "expected"),
    [
        ("depth", "depth", "floor_height", None, 300),
        ("Depth (ft)", "depth_feet", "floor_height", None, 300),
        ("DepthFt", "Flood depth [m]", "floor_height_cm", None, 400 * 0.3048 - 1),
        ("depth_m", "depth in ft", "floor_height (m)", None, 300 / 0.3048),
        ("depth", "depth_m", "floor_height", "ft", 300 * 0.3048),
        ("depth", "depth_ft", "floor_height", None, "unit of column 'depth' of the hazard"),
        ("depth_ft", "depth", "floor_height", None, "unit of the depths of the vulnerability"),
        ("depth_ft", "depth_m", "floor_height", None, "unit of the portfolio's column"),
        ("depth", "depth", "floor_height", "fathoms", "must be one of m, cm"),
    ],
)
def test_units(depth, curve, floor, unit, expected):
    given = flood(**{depth: 4}), HOUSE.with_columns(**{floor: 1}), LINE.rename({"depth": curve})
    if isinstance(expected, str):
        with pytest.raises(jf.InputError, match=expected):
            loss(*given, depth_unit=unit)
    else:
        assert loss(*given, depth_unit=unit) == pytest.approx(expected)


def test_units_in_a_column_and_units_assumed(load):
    metres = LINE.rename({"depth": "depth_m"})
    assert loss(flood(depth=10, unit="Feet"), HOUSE, metres) == pytest.approx(304.8)
    (warning,) = load(flood(depth=1), HOUSE, vulnerability=metres).warnings
    assert "taken as the metre" in warning


def test_probabilities(refusal, save):
    assert loss(flood(depth=[1, 2], **{"Probability (%)": [50, 25]})) == pytest.approx(100)
    path = save("h.csv", flood(depth=[1, 2, 3], risk_id=[1, 2, 1], probability=[0.6, 0.9, 0.5]))
    two = pl.DataFrame({"risk_id": [1, 2], "value": 1})
    message = refusal(path, two, vulnerability=LINE)
    assert message.startswith(str(path))
    assert "sum to 1.1, which is above 1 (row 2, row 4)" in message
    assert "each is 1" in refusal(flood(depth=[1, 2]), HOUSE, vulnerability=LINE)
    no_events = flood(depth=[1, 2], probability=0.5).drop("event_id")
    assert "Add a column event_id" in refusal(no_events, HOUSE, vulnerability=LINE)


def test_depths_and_curves_need_each_other(hazard, portfolio, refusal):
    assert "needs curves, with vulnerability=" in refusal(flood(depth=1), HOUSE)
    assert "no column for depth" in refusal(hazard, portfolio, vulnerability=LINE)
    assert "need curves" in refusal(hazard, portfolio, depth_unit="m")


def test_a_table_that_changes_after_its_first_pass_is_refused(load, save):
    model = load(save("h.csv", flood(depth=1)), HOUSE, vulnerability=LINE)
    save("h.csv", flood(depth=1, year=2))
    with pytest.raises(jf.InputError, match="has changed"):
        jf.summarise(model)


def test_synthetic_depths_give_losses_of_the_usual_size(tmp_path):
    hazard, portfolio, curves = write_synthetic(tmp_path, 3000, 100, depths=True)
    model = jf.load(hazard, portfolio, vulnerability=curves, years=100)
    usual = jf.summarise(jf.load(*jf.synthesise(3000, 100), years=100))
    assert jf.summarise(model).aal == pytest.approx(usual.aal, rel=0.25)
    assert model.warnings == ()


def test_a_study_shifts_every_wet_depth(tables, load, hazard, portfolio):
    floods, risks = tables[0].rename({"depth": "depth_ft"}), tables[1]
    options = {"vulnerability": CURVES, "depth_unit": "ft"}
    model = load(floods, risks, **options)
    study = jf.sensitivity(model, depth_shifts=[0.5, -0.5], return_periods=[5])
    for row in study.levels[1:]:
        depth = pl.col("depth_ft")
        moved = floods.with_columns((depth + row["depth_shift"]) * (depth > 0))
        (same,) = jf.sensitivity(
            load(moved, risks, **options), scenarios="P0", return_periods=[5]
        ).levels
        for name in ("median_lower", "median_upper"):
            assert row[name] == pytest.approx(same[name], rel=1e-6)
    assert "depth +0.5: every flood's depth +0.5." in str(study)
    with pytest.raises(jf.InputError, match="needs a hazard table of depths"):
        jf.sensitivity(load(hazard, portfolio), depth_shifts=[1])


@pytest.mark.parametrize(("contents", "is_exact"), [("high", True), ("low", False)])
def test_a_blend_of_uncertain_curves_is_not_called_exact(contents, is_exact):
    location = pl.DataFrame(
        {
            "LocNumber": [1],
            "BuildingTIV": 700,
            "ContentsTIV": 300,
            "curve": "high",
            "curve_contents": contents,
        }
    )
    model = jf.load(flood(depth=1.0), location, years=1, vulnerability=CURVES)
    assert (model.basis.omitted == ()) == is_exact
    assert any("stands in" in warning for warning in model.warnings) != is_exact
