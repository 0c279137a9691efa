"""A loss table's header may say more than its name, and that is never passed over in silence."""

import polars as pl
import pytest

import jaxflood as jf


def load(columns):
    return jf.load(pl.DataFrame({"year": [1, 1, 2, 2], **columns}), years=10)


@pytest.mark.parametrize("header", ["Loss (¥100m)", "Loss (cents)", "Loss (USD 10 million)"])
def test_a_unit_that_is_not_applied_is_named(header):
    assert any("is not applied" in warning for warning in load({header: 1.0}).warnings)


@pytest.mark.parametrize("header", ["log_loss", "Cumulative Loss"])
def test_a_function_of_the_loss_is_not_taken_for_it(header):
    with pytest.raises(jf.InputError, match="no column for"):
        load({header: 1.0})


def test_words_under_the_header_of_an_amount_are_labels():
    (warning,) = load({"loss": 1.0, "MaxScenario": ["RCP45", "RCP85"] * 2}).warnings
    assert "'MaxScenario' were alternatives" in warning
    assert not load({"loss": 1.0, "MeanImpactedExposure": ["5", "nan"] * 2}).warnings
