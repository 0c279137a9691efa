"""The names, arguments and members that the second release, 383eb5b, added in Python."""

import json
from operator import attrgetter

import polars as pl
import pytest

import jaxflood as jf
from tests.released.test_python import PERIODS, assert_is_result, assert_takes

# Each lambda stands for a released signature.
# fmt: off
SIGNATURES = {
    "load": lambda source, portfolio=None, *, years=None, columns=None, decimal=None,
        ground_up=False, ignore_correlation=False, vulnerability=None, occurrence=None, peril=None,
        depth_unit=None, default_curve=None, correlation=None, allocation_rule=None,
        select=None: ...,
    "summarise": lambda model, *, client=None, by=None: ...,
    "return_levels": lambda source, *, method="auto", bound=None, curve="aep",
        return_periods=PERIODS, level=0.95, tvar=False, replicates=1000, seed=0,
        precision="float64", client=None, reinsurance=None, perspective=None, by=None,
        losses=(): ...,
    "sensitivity": lambda model, *, scenarios=None, shifts=(), flips=(), depth_shifts=(),
        perturbations=100, method="auto", bound=None, curve="aep", return_periods=(20, 200),
        level=0.95, replicates=1000, seed=0, precision="float64", correlations=(): ...,
    "compare": lambda a, b: ...,
    "depth_terms": lambda depth, value, curve_depth, curve_mean, curve_sd=0.0, *, probability=1.0,
        floor_height=0.0, subrisks=1.0: ...,
    "Terms.moved": lambda self, amount: ...,
    **{
        f"{name}.save": lambda self, folder, *, name=None: ...
        for name in ("Result", "Sensitivity", "Allocation", "Comparison")
    },
}
# fmt: on


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    assert name.split(".")[0] in jf.__all__
    assert_takes(attrgetter(name)(jf), SIGNATURES[name])


def test_the_types_of_what_is_returned(model):
    result = jf.return_levels(model, return_periods=[5])
    returned = {
        "Model": model,
        "Summary": jf.summarise(model),
        "Result": result,
        "Sensitivity": jf.sensitivity(model, scenarios=["P0"], return_periods=[5]),
        "Allocation": jf.allocate(model, return_period=5),
        "Comparison": jf.compare(result, result),
        "Verification": jf.verify(lambda x: x * x, lambda x: 2 * x, [3.0]),
    }
    for name, value in returned.items():
        assert name in jf.__all__
        assert isinstance(value, getattr(jf, name))


def test_a_model_and_its_summary(model):
    assert model.currency is None
    summary = jf.summarise(model, by="region")
    assert (summary.value, summary.currency) == (720_000, None)
    assert tuple(summary.segments) == ("z0", "z1", "z2")
    # Ten rows, each of mean 30,000 and mean square 0.5 * 240,000^2 / 10. Three years have two.
    mean_square = (10 * 2.88e9 + 3 * 2 * 30_000**2) / 20
    assert summary.sd == pytest.approx((mean_square - 15_000**2) ** 0.5)


def test_each_key_of_a_result_is_an_attribute():
    table = pl.DataFrame({"year": [1, 2], "event_id": [1, 2], "loss": [8, 4], "Region": ["N", "S"]})
    treaties = pl.DataFrame({"ReinsType": "QS", "InuringPriority": 1, "PlacedPercent": 0.25})
    model = jf.load(table, years=4)
    result = jf.return_levels(
        model, curve="both", return_periods=[4], reinsurance=treaties, by="Region", losses=[5]
    )
    attributes = """guarantee perspective aal_lower aal_upper aal_exact aal_standard_error currency
        curves losses layers segments diversification"""
    data = result.to_dict()
    for name in attributes.split():
        assert getattr(result, name) == data[name], name
    assert (result.perspective, result.aal) == ("net", pytest.approx(0.75 * 12 / 4))

    plain = jf.return_levels(model, return_periods=[4])
    for name in ("curves", "losses", "layers", "segments", "diversification"):
        assert getattr(plain, name) is None


@pytest.mark.parametrize(
    ("method", "guarantee"),
    [("auto", "proved"), ("direct", "sampled"), ("sir", "sampled"), ("standard", "simulated")],
)
def test_the_words_for_a_guarantee(model, method, guarantee):
    assert jf.return_levels(model, method=method, return_periods=[5]).guarantee == guarantee


def test_allocate(model):
    allocation = jf.allocate(model, return_period=5)
    assert allocation.deciding_years == allocation.to_dict()["deciding_years"]


def test_compare(model, tmp_path):
    result = jf.return_levels(model, return_periods=[5])
    assert_is_result(jf.compare(result, result), "changes", "a b changes", lambda ax=None: ...)

    # A result of the first release has no key after `levels`.
    first_keys = "years aal method bound curve level net effective_sample_size warnings levels"
    saved = {key: result.to_dict()[key] for key in first_keys.split()}
    (tmp_path / "result.json").write_text(json.dumps(saved))
    assert [row["change"] for row in jf.compare(tmp_path, result).changes] == [0, 0]


def test_depth_terms():
    terms = jf.depth_terms([1.0], 100.0, [0.0, 2.0], [0.0, 0.8], probability=0.5, floor_height=0.5)
    assert isinstance(terms, jf.Terms)
    assert float(terms.mean[0]) == pytest.approx(100 * 0.5 * 0.2, rel=1e-6)
