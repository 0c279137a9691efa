"""OED location files."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf

TIVS = ["BuildingTIV", "OtherTIV", "ContentsTIV", "BITIV"]
LEVELS = ["1Building", "2Other", "3Contents", "4BI", "5PD", "6All"]
CURVES = pl.DataFrame(
    {"curve": ["a", "a", "b", "b"], "depth": [0, 1] * 2, "damage_mean": [0.0, 0.2, 0, 0.6]}
)


def site(**fields):
    key = {"PortNumber": "P", "AccNumber": "A", "LocNumber": "L"}
    return pl.DataFrame(key | {"BuildingTIV": 1000} | fields)


def floods(locations, **columns):
    given = {"probability": 1, "damage_mean": 0.5, "damage_sd": 0} | columns
    return locations.select(pl.col("LocNumber").unique(maintain_order=True), year=1, **given)


def model_of(locations, hazard=None, **options):
    return jf.load(floods(locations) if hazard is None else hazard, locations, years=1, **options)


def losses(*given, **options):
    (batch,) = model_of(*given, **options).batches()
    terms = batch.losses.terms()
    return pytest.approx((terms.count * terms.mean).tolist())


def paid(row, ratio):
    """The specification, step by step."""

    def apply(level, loss, value):
        def amount(kind):
            size = row[f"Loc{kind}{level}"]
            return [size, size * loss, size * value][row[f"Loc{kind}Type{level}"]]

        net = np.maximum(loss - amount("Ded"), 0)
        return np.minimum(net, amount("Limit")) if row[f"LocLimit{level}"] else net

    values = [row[name] for name in TIVS]
    each = [apply(level, ratio * v, v) for level, v in zip(LEVELS, values, strict=False)]
    damage = apply("5PD", sum(each[:3]), sum(values[:3]))
    return apply("6All", damage + each[3], sum(values)) * row["LocParticipation"]


@pytest.fixture(scope="module")
def book():
    rng, n = np.random.default_rng(1), 60
    fields = {name: rng.uniform(100, 1000, n) * (rng.random(n) < 0.8) for name in TIVS}
    for level in LEVELS:
        for kind, low, high in (("Ded", 0, 0.2), ("Limit", 0.3, 1)):
            types = fields[f"Loc{kind}Type{level}"] = rng.integers(0, 3, n)
            size = rng.uniform(low, high, n) * np.where(types == 0, 700, 1)
            fields[f"Loc{kind}{level}"] = size * (rng.random(n) < 0.4)
    return site(LocNumber=np.arange(n), LocParticipation=rng.choice([1, 0.4], n), **fields)


@pytest.mark.parametrize(("p", "mean", "sd"), [(0.7, 0.4, 0.2), (1, 0.5, 0.03), (1, 0.3, 0)])
def test_every_mix_of_terms_has_the_exact_moments(book, p, mean, sd):
    hazard = floods(book, probability=p, damage_mean=mean, damage_sd=sd)
    (batch,) = model_of(book, hazard).batches()
    terms, ratio, weight = batch.losses.terms(), np.array([0, mean]), np.array([1 - p, p])
    if sd:
        ratio, size = np.linspace(0, 1, 100_001), mean * (1 - mean) / sd**2 - 1
        weight = stats.beta.pdf(ratio, mean * size, (1 - mean) * size)
        weight = p * weight / weight.sum() + (1 - p) * (ratio == 0)
    for i, row in enumerate(book.iter_rows(named=True)):
        y = paid(row, ratio)
        centre = weight @ y
        assert terms.mean[i] == pytest.approx(centre, rel=1e-7, abs=1e-6)
        scale = np.sqrt(weight @ (y - centre) ** 2)
        for k, moment in enumerate((terms.variance, terms.third, terms.fourth), 2):
            expected = weight @ (y - centre) ** k
            assert moment[i] == pytest.approx(expected, rel=1e-5, abs=1e-5 * scale**k + 1e-4)
        possible = y if sd else y[1:]
        assert (terms.low[i], terms.high[i]) == pytest.approx((possible[0], possible[-1]), abs=1e-9)


def test_draws_follow_the_terms(book):
    (batch,) = model_of(book, floods(book, probability=0.6, damage_sd=0.2)).batches()
    terms, rows, n = batch.losses.terms(), np.arange(len(book)), 4000
    drawn = batch.losses.simulate(np.random.default_rng(0), rows, len(rows), n)
    assert (abs(drawn.mean(1) - terms.mean) <= 4.5 * np.sqrt(terms.variance / n)).all()


def test_four_values_and_one():
    locations = site(OtherTIV=None, ContentsTIV=400, BITIV=200, LocDed6All=100, LocCurrency="gbp")
    assert losses(locations) == [700]
    assert losses(locations, ground_up=True) == [800]
    whole, one = model_of(locations), model_of(locations, columns={"value": "BuildingTIV"})
    assert (whole.net, whole.currency, whole.warnings) == (True, "GBP", ())
    assert (one.net, one.basis.omitted, one.portfolio["value"][0]) == (False, (), 1000)
    assert "ContentsTIV, BITIV, 600 in all, are left out" in one.warnings[0]
    assert "terms in LocDed6All are left out" in one.warnings[1]
    assert {"AccNumber", "LocCurrency"} < set(whole.portfolio.columns)


@pytest.mark.parametrize(
    ("name", "field", "amounts", "expected"),
    [
        ("deductible", "LocDed", [100, 0.1, 0.1], [400, 450, 400]),
        ("limit", "LocLimit", [0, 0.3, 0.3], [500, 150, 300]),
    ],
)
def test_a_chosen_term_keeps_its_meaning(name, field, amounts, expected):
    fields = {f"{field}1Building": np.array(amounts, float), f"{field}Type1Building": [0, 1, 2]}
    locations = site(LocNumber=[1, 2, 3], **fields)
    assert losses(locations) == expected
    columns = {"value": "BuildingTIV", name: f"{field}1Building"}
    assert losses(locations, columns=columns) == expected
    assert model_of(locations, columns=columns).warnings == ()


def test_sites_and_separate_buildings():
    locations = site(LocNumber=[1, 2, 3], NumberOfBuildings=[4, 5, 0], IsAggregate=[0, 1, 0])
    locations = locations.with_columns(LocDed6All=50, LocLimit6All=400)
    model = model_of(locations)
    (batch,) = model.batches()
    assert batch.losses.terms().count.tolist() == [1, 5, 1]
    assert losses(locations) == [400, 400, 400]
    assert "is 0, for unknown, in 1 row (row 3" in model.warnings[0]
    assert "(row 1 has 4.0). IsAggregate" in model.warnings[1]
    (batch,) = model_of(locations, ground_up=True).batches()
    assert batch.losses.terms().count.tolist() == [4, 5, 1]


def test_the_key_has_three_parts(refusal):
    locations = site(PortNumber=[1, 1, 2], AccNumber=["N", "S", "N"], BuildingTIV=[2, 4, 8])
    hazard = (
        locations.reverse()
        .drop("BuildingTIV")
        .join(floods(site()), "LocNumber", maintain_order="left")
    )
    assert losses(locations, hazard) == [4, 2, 1]
    assert model_of(locations, hazard).portfolio["risk_id"].to_list() == ["1/N/L", "1/S/L", "2/N/L"]
    assert "in 2 rows (row 1 has 'L', row 2" in refusal(hazard, locations[:1])
    assert "Add PortNumber to the hazard" in refusal(hazard.drop("PortNumber"), locations)
    assert "'LocNumber' is repeated" in refusal(hazard, locations[[0, 1, 2, 0]])
    alone = jf.load(hazard.join(locations, ["PortNumber", "AccNumber", "LocNumber"]), years=1)
    assert jf.summarise(alone).aal == 7


def test_perils_covered(refusal):
    locations = site(LocNumber=[1, 2, 3, 4], LocPerilsCovered=["WTC;ORF", "QQ1", "oo1", "AA1"])
    assert losses(locations, peril="orf") == [500, 0, 500, 500]
    assert losses(locations, peril="WSS", ground_up=True) == [0, 0, 0, 500]
    unnamed = model_of(locations)
    assert "'LocPerilsCovered'" in unnamed.warnings[0]
    assert unnamed.basis.omitted
    assert model_of(locations[2]).warnings == ()
    assert "only a part of the peril in 1 row (row 1" in refusal(
        floods(locations), locations, peril="OO1"
    )
    assert "OED code" in refusal(floods(locations), locations, peril="flood")
    assert "unknown code" in refusal(floods(site()), site(LocPerilsCovered="FL"), peril="ORF")


def test_a_row_for_each_perils_terms(refusal):
    locations = site(LocPerilsCovered="AA1", LocPeril=["WW2", "OO1"], LocDed1Building=[10, 100])
    assert losses(locations, peril="ORF") == [400]
    assert losses(locations, peril="WSS") == [500]
    assert losses(locations, ground_up=True) == [500]
    assert "only some kinds of flood in 1 row (row 2" in refusal(floods(locations), locations)
    twice = locations.with_columns(LocPeril=pl.Series(["ORF", "OO1"]))
    assert "'LocDed1Building' differs" in refusal(floods(twice), twice, peril="ORF")
    tagged = site(CondTag=[1, 2], LocDed6All=100)
    assert losses(tagged) == [400]
    assert "'CondTag' names a condition" in model_of(tagged).warnings[0]


@pytest.mark.parametrize(
    "field",
    [
        "LocMinDed1Building",
        "LocMaxDed6All",
        "LocDedCode6All",
        "LocLimitCode5PD",
        "BIWaitingPeriod",
        "BIPOI",
        "PayoutBasis",
    ],
)
def test_a_term_that_is_not_applied_is_refused(field, refusal):
    filled = 1 if field == "PayoutBasis" else 2
    locations = site(BITIV=1000, LocDed6All=100, LocLimit5PD=900, **{field: filled})
    message = refusal(floods(locations), locations)
    assert f"{field!r} holds a term that jaxflood does not apply" in message
    assert "ground_up=True" in message
    assert losses(locations, ground_up=True) == [1000]
    assert losses(locations.with_columns(**{field: None})) == [900]
    assert field in " ".join(model_of(locations, columns={"value": "BuildingTIV"}).warnings)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"LocCurrency": ["GBP", "JPY"]}, "changes currency from GBP in 1 row (row 2 has 'JPY')"),
        ({"ContentsTIV (EUR)": 1, "BITIV (USD)": 1}, "differ in currency"),
        ({"LocDed5PD": 5, "LocDedType5PD": [0, 2]}, "'LocDed5PD' is above 1 in 1 row (row 2"),
        ({"LocLimitType4BI": [0, 3]}, "is out of range in 1 row (row 2"),
        ({"LocParticipation": [1, 50]}, "is out of range in 1 row (row 2"),
        ({"LocDed6All": 5, "limit": 9}, "adds a term to OED's own"),
    ],
)
def test_refusals(fields, message, refusal):
    locations = site(LocNumber=[1, 2], **fields)
    assert message in refusal(floods(locations), locations)


def test_a_curve_for_each_coverage(refusal):
    locations = site(ContentsTIV=500, BITIV=100, curve="a", ContentsCurve="b", LocDed6All=20)
    hazard = pl.DataFrame({"year": 1, "event_id": 1, "LocNumber": "L", "depth": 1})
    assert losses(locations, hazard, vulnerability=CURVES) == [200 + 300 + 20 - 20]
    uncertain = hazard.with_columns(probability=0.5)
    together = model_of(locations, uncertain, vulnerability=CURVES)
    assert jf.summarise(together).to_frame()["sd"][0] == pytest.approx(250)

    own = locations.rename({"LocDed6All": "LocDed3Contents"})
    assert losses(own, hazard, vulnerability=CURVES) == [220, 280]
    assert model_of(own, hazard, vulnerability=CURVES).basis.omitted == ()
    apart = model_of(own, uncertain, vulnerability=CURVES)
    assert (bool(apart.basis.omitted), "taken to be independent" in apart.warnings[0]) == (
        True,
        True,
    )
    both = own.with_columns(LocLimit6All=50)
    assert "'LocLimit6All' is on coverages" in refusal(hazard, both, vulnerability=CURVES)


def test_first_floor_height():
    locations = site(LocNumber=[1, 2, 3], FirstFloorHeight=[1.0, 0.5, -999.0], curve="a")
    locations = locations.with_columns(FirstFloorHeightUnit=pl.Series([1, 2, None]))
    hazard = locations.select("LocNumber", year=1, event_id=1, depth_m=1)
    options = {"vulnerability": CURVES.rename({"depth": "depth_m"})}
    (warning,) = model_of(locations, hazard, **options).warnings
    assert "'floor_height=FirstFloorHeight'" in warning
    columns = {"floor_height": "FirstFloorHeight"}
    assert losses(locations, hazard, columns=columns, **options) == [200 * 0.6952, 100, 200]


@pytest.mark.parametrize(
    ("name", "share"), [("10", 0.5), ("_first1000", 0.5), ("10Type2Lim", 0.5), ("10Type2Ded", 0.45)]
)
def test_published_files(name, share, shared):
    path = shared / "real" / "piwind" / f"SourceLocOEDPiWind{name}.csv"
    locations = pl.read_csv(path)
    value = locations.select(pl.sum_horizontal(TIVS)).to_series()
    value *= locations["LocPerilsCovered"].is_in(["WW1", "WSS"])
    assert losses(path, floods(locations), peril="WSS") == (share * value).to_list()


def test_terms_on_several_coverages_take_a_correlation():
    locations = {"PortNumber": 1, "AccNumber": 1, "LocNumber": [1, 2], "BuildingTIV": 100.0}
    locations |= {"ContentsTIV": 50.0, "LocDed1Building": 10.0, "LocDed3Contents": 20.0}
    hazard = {"year": 1, "event_id": 1, "LocNumber": [1, 2], "probability": 0.3}
    hazard |= {"damage_mean": 0.5, "damage_sd": 12**-0.5}  # uniform
    model = jf.load(pl.DataFrame(hazard), pl.DataFrame(locations), years=2, correlation=0.5)
    (batch,), rng, count = model.batches(), np.random.default_rng(0), 100_000
    ours = batch.losses.simulate(rng, batch.cell, 1, count, {0: rng.normal(size=(1, count))})[0]
    latent = (rng.normal(size=count) + rng.normal(size=(2, count))) / 2**0.5
    ratio = 1 - stats.norm.cdf(latent) / 0.3
    plain = ((100 * ratio - 10).clip(0) + (50 * ratio - 20).clip(0)).sum(axis=0)
    for a, b in ((ours, plain), (ours**2, plain**2)):
        assert abs(a.mean() - b.mean()) < 4 * np.sqrt((a.var() + b.var()) / count)
