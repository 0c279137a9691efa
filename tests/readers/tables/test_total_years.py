"""A row of totals at the foot of a table by year, under the label 0 or -1."""

import pytest

import jaxflood as jf

LOSSES = [10, 25, 40, 5, 70]


@pytest.fixture
def load(tmp_path):
    def load_rows(*rows):
        lines = [f"{year},{loss}\n" for year, loss in rows]
        (tmp_path / "ylt.csv").write_text("".join(["year,loss\n", *lines]))
        return jf.load(tmp_path / "ylt.csv", years=10)

    return load_rows


@pytest.mark.parametrize("label", [0, -1])
def test_a_total_is_refused_by_its_row(load, label):
    with pytest.raises(
        jf.InputError, match=rf"ylt.csv.*other years' together.*row 7 has '{label}'"
    ):
        load(*enumerate(LOSSES, 1), (label, 150))


def test_a_total_of_few_years_may_be_chance(load):
    (warning,) = load((0, 30), (1, 10), (2, 20)).warnings
    assert "count twice" in warning


@pytest.mark.parametrize("label", [0, -1])
def test_another_figure_at_the_foot_is_warned_of(load, label):
    (warning,) = load(*enumerate(LOSSES, 1), (label, 15)).warnings
    assert f"row 7 has '{label}'" in warning


def test_a_catalogue_may_count_from_0(load):
    assert not load(*enumerate(LOSSES)).warnings
    assert not load((3, 10), (1, 25), (2, 40), (0, 5)).warnings
