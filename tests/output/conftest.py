import polars as pl
import pytest

import jaxflood as jf


@pytest.fixture(scope="session")
def odd_model():
    """Twenty years of a few claims, under labels that could break a table, a page or a plot."""
    labels = ["=1+1", "<script>alert(1)</script>", r"$\nonsense$", "東京" * 30, "a\n\x1b[2Jb"]
    labels += [f"{'long ' * 20}{i}" for i in range(15)]
    table = pl.DataFrame({"year": labels, "risk_id": labels})
    chance = pl.int_range(20, 0, -1) / 25
    return jf.load(table.with_columns(probability=chance, alpha=2.0, beta=5.0, value=1e6), years=20)


@pytest.fixture(scope="session")
def summary():
    return jf.summarise(jf.load(*jf.synthesise(risks=2000), years=1000))


@pytest.fixture(scope="session")
def result(summary):
    return jf.return_levels(summary, return_periods=[2, 20, 100, 200, 500, 5000], tvar=True)


@pytest.fixture(scope="session")
def study(odd_model):
    return jf.sensitivity(
        odd_model, shifts=[-0.123456, 0.5], flips=[0.5], perturbations=3, return_periods=[10, 50]
    )


@pytest.fixture(scope="session")
def allocation(odd_model):
    return jf.allocate(odd_model, return_period=5)
