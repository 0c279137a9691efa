from dataclasses import replace

import pytest

from jaxflood.errors import InputError
from jaxflood.readers.oasis.load import load_oasis
from scripts.oasis_models import FEATURES, SHORT, UNCERTAIN, Item, Run, pack
from tests.readers.oasis.reference import rows_of


def load(run, folder, files=(), **options):
    return load_oasis(replace(run, files=dict(files)).write(folder), **options)


def periods(*weights):
    return {"input/periods.bin": pack("id", enumerate(weights, 1))}


def test_periods_file_must_have_every_period(tmp_path):
    with pytest.raises(InputError, match=r"5 periods, but .*periods.bin gives 2"):
        load(Run(), tmp_path, periods(0.5, 0.5))


def test_warnings_come_in_order(tmp_path):
    files = {"analysis_settings.json": {"gul_threshold": 50}}
    run = replace(FEATURES["ignored correlation"], engine="gulmc", events=[4], vulnerability=SHORT)
    warnings = load(run, tmp_path, files, ignore_correlation=True).warnings
    words = ["correlation", "gul_threshold", "No event", "does not list", "sum to", "rule 0"]
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_coverage_dependency_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"source_item_id 1, .* coverage dependency"):
        load(Run([Item(1, 1, 1, 1, 1), Item(2, 1, 1, 2, 2, source=1)]), tmp_path)


@pytest.mark.parametrize("kind", ["damage", "hazard"])
def test_correlation_may_be_ignored(kind, tmp_path):
    items = [item._replace(**{f"{kind}_correlation": 0.3}) for item in Run.items]
    whole = load(Run(items, footprint=UNCERTAIN), tmp_path)
    assert (whole.factors, whole.basis.omitted, whole.warnings) == ((1,), (), ())
    model = load_oasis(tmp_path, ignore_correlation=True)
    assert (model.factors, model.basis.omitted) == ((), ("correlation",))
    (warning,) = model.warnings
    assert f"{kind} correlation" in warning
    assert "many times wider" in warning
    assert rows_of(model) == rows_of(load(Run(footprint=UNCERTAIN), tmp_path / "independent"))


def test_hazard_dependence_is_harmless_when_intensities_are_certain(tmp_path):
    items = [item._replace(hazard_group=1, hazard_correlation=0.5) for item in Run.items]
    assert load(Run(items), tmp_path).warnings == ()


def test_hazard_group_joins_groups_that_are_uncertain_together(tmp_path):
    items = [Item(1, 1, 1, 7, 3), Item(2, 2, 1, 8, 3)]
    apart = [row for row in UNCERTAIN if row[0] > 1]
    for footprint, risks in [(apart, ["7", "8"]), (UNCERTAIN, ["7"])]:
        assert list(load(Run(items, footprint=footprint), tmp_path).portfolio["risk_id"]) == risks


def test_group_with_too_many_hazard_combinations_is_refused(tmp_path):
    items = [Item(1, 1, 1, 1, hazard_group) for hazard_group in range(200)]
    with pytest.raises(InputError, match="combinations of intensities"):
        rows_of(load(Run(items, footprint=UNCERTAIN), tmp_path))


@pytest.mark.parametrize(
    ("run", "files", "words"),
    [
        (FEATURES["unlisted event"], {}, "2 of the 4 occurrences"),
        (FEATURES["shared group"], {}, "allocation rule 0"),
        (FEATURES["relative damage above 1"], {}, "allocation rule 0"),
        (Run(bins=FEATURES["absolute damage"].bins), {}, "allocation rule 0"),
        (Run(bins=FEATURES["duration damage"].bins), {}, "allocation rule 0"),
        (Run(vulnerability=FEATURES["damage sums other than 1"].vulnerability), {}, "sum to 0.7"),
        (Run(), {"analysis_settings.json": {"gul_threshold": 50}}, "gul_threshold of 50"),
        (Run(footprint=[]), {}, "No event that occurs"),
        (Run(), periods(*[1] * 5), "sum to 5"),
    ],
)
def test_warning(run, files, words, tmp_path):
    assert any(words in warning for warning in load(run, tmp_path, files).warnings)


def test_absolute_damage_within_value_needs_no_warning(tmp_path):
    assert (
        load(Run(bins=FEATURES["absolute damage"].bins, values=[500] * 3), tmp_path).warnings == ()
    )


def test_run_without_correlations_is_independent_and_says_so(tmp_path):
    expected = rows_of(load(Run(footprint=UNCERTAIN), tmp_path))
    (tmp_path / "input/correlations.bin").unlink()
    model = load_oasis(tmp_path)
    assert "no correlations file" in model.warnings[0]
    assert rows_of(model) == expected
