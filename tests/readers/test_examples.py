"""The manual's example files are written safely. The tests of the docs run them."""

from pathlib import Path

import pytest

import jaxflood as jf
from jaxflood.readers.synthetic.examples import write_example


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["book", "renewal", "maps"])
def test_an_example_is_written_again_but_never_over_a_changed_file(name):
    files = write_example(name)
    assert write_example(name) == files
    files[0].unlink()
    files[-1].write_text("mine")
    with pytest.raises(jf.InputError, match=f"{files[-1].name} exists, and is not the example's"):
        write_example(name)
    assert files[-1].read_text() == "mine"
    assert not files[0].exists()


def test_a_file_in_the_folders_place_is_refused():
    Path("renewal").touch()
    with pytest.raises(jf.InputError, match="is not a folder"):
        write_example("renewal")


def test_extract_takes_the_column_options_of_a_run():
    write_example("maps")
    files = "maps/maps.csv", "maps/buildings.csv"
    assert jf.extract(*files, columns={"value": "Sum insured"}).equals(jf.extract(*files))
    with pytest.raises(jf.InputError, match="'worth' is not one of"):
        jf.extract(*files, columns={"worth": "value"})
