from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxflood as jf
from jaxflood.output import plots

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def drawn(output, size=plots.SIZE, **options):
    """Draw on axes of our own, and check that no label is cut off or touches the next."""
    figure = Figure(size, layout="constrained")
    ax = figure.subplots()
    assert output.plot(ax, **options) is ax
    figure.draw_without_rendering()
    assert figure.bbox.padded(1).count_contains(ax.get_tightbbox().corners()) == 4
    level = [x.get_window_extent() for x in ax.get_xticklabels() if not x.get_rotation()]
    assert not any(a.overlaps(b) for a, b in pairwise(level))
    return ax


def texts(labels):
    return [label.get_text() for label in labels]


def test_the_curve_shows_the_result(result):
    ax, frame = drawn(result), result.to_frame().drop_nulls()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), frame["return_period", "estimate"])
    doubtful = frame.filter(estimate_trusted=False)["return_period"].to_list()
    assert ax.lines[1].get_xdata().tolist() == doubtful != []
    for band, name in zip(ax.collections, ["catalogue", "interval"], strict=True):
        assert set(band.get_paths()[0].vertices[:, 1]) == {
            *frame[f"{name}_lower"],
            *frame[f"{name}_upper"],
        }
    assert {"0", "1M", "2M"} <= set(texts(ax.get_yticklabels()))


@pytest.mark.parametrize("size", [plots.SIZE, (4.2, 3.8)])
@pytest.mark.parametrize("periods", [[200], [200, 250], [2, 490, 500], range(10, 1001, 10)])
def test_the_legend_is_clear_of_the_curve(result, periods, size):
    levels = [result.levels[3] | {"return_period": k} for k in periods]  # flat: the worst case
    ax = drawn(replace(result, levels=levels), size)
    top = ax.transData.transform((periods[0], levels[0]["catalogue_upper"]))[1]
    assert top < ax.get_legend().get_window_extent().y0


def test_plot_makes_its_own_axes(result):
    ax = result.plot()
    assert ax.figure.number in pyplot.get_fignums()
    pyplot.close(ax.figure)


def test_a_picture_is_the_same_each_time(result):
    assert plots.render(result.plot, "svg") == plots.render(result.plot, "svg")


def test_the_bounds_of_a_year_are_in_order(result):
    lines = {line.get_label(): line.get_ydata() for line in drawn(result, year=1).lines}
    assert len(lines) == 7
    for tight, loose in pairwise(["sharp", "B1", "B2", "B3", "Bennett", "Bernstein"]):
        assert np.all(lines[tight] <= lines[loose] * (1 + 1e-6))
    with pytest.raises(jf.InputError, match="1001"):
        drawn(result, year=1001)


def test_boxes_show_each_scenario(study):
    assert texts(drawn(study, return_period=10).get_xticklabels()) == [
        row["scenario"] for row in study.levels[:4]
    ]
    assert len(drawn(study, scenario="flip 50%").patches) == 2 * (1 + 3)
    for missing in {"scenario": "P9"}, {"return_period": 50}:
        with pytest.raises(jf.InputError, match="The study has no"):
            drawn(study, **missing)


def test_one_picture_shows_every_change(study):
    changes = [row["change"] for row in study.levels[1:4]]
    averages = [row["aal_change"] for row in study.levels[1:4]]
    assert [bar.get_width() for bar in drawn(study).patches] == changes + averages
    assert study.levels[0]["change"] == 0
    assert changes[0] < 0 < changes[1]


def test_contributors_take_any_label(allocation):
    ax = drawn(allocation)
    largest = allocation.to_frame()["contribution"][:15].to_list()
    assert [bar.get_width() for bar in ax.patches] == largest
    assert len(set(texts(ax.get_yticklabels()))) == 15
    assert r"$\nonsense$" in texts(ax.get_yticklabels())


def test_ticks_on_a_narrow_axis_differ():
    axis = Figure().subplots().yaxis
    plots.money_ticks(axis)
    labels = axis.get_major_formatter().format_ticks([0, 100, 120e6, 120.005e6, 1.5e15])
    assert labels == ["0", "100", "120M", "120.005M", "1.5e+15"]
