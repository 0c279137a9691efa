"""Which folder the compile cache uses, and what stays in it."""

import os
from types import SimpleNamespace

import jax
import pytest

from jaxflood.cli import cache


@pytest.fixture
def use(tmp_path, monkeypatch):
    """The folder that JAX is left with. Its real settings are not touched."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def use(given=None, enabled=True):
        values = {"jax_compilation_cache_dir": given, "jax_enable_compilation_cache": enabled}
        with monkeypatch.context() as patch:
            patch.setattr(jax, "config", SimpleNamespace(values=values, update=values.__setitem__))
            cache.use_compile_cache()
        return values["jax_compilation_cache_dir"]

    return use


def test_the_choice_of_folder(use, tmp_path, capsys):
    assert use(enabled=False) is None
    assert not (tmp_path / "jaxflood").exists()
    assert use() == str(tmp_path / "jaxflood")
    assert use(f"{tmp_path}/own") == f"{tmp_path}/own"
    (tmp_path / "file").touch()
    assert use(f"{tmp_path}/file/own") is None
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("fault", ["group", "all", "parent", "owner"])
def test_a_folder_that_others_can_write_to_is_not_used(fault, use, tmp_path, capsys, monkeypatch):
    folder = use()
    if fault != "owner":
        os.chmod(tmp_path if fault == "parent" else folder, 0o770 if fault == "group" else 0o707)
    elif os.geteuid():
        monkeypatch.setattr(os, "geteuid", lambda: -1)
    else:
        os.chown(folder, 12345, -1)
    assert use() is use(folder) is None
    assert "others can write to it" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_entries_are_kept_where_others_cannot_reach_them(use, tmp_path, capsys):
    folder = tmp_path / "open"
    folder.mkdir()
    folder.chmod(0o755)
    private = folder / cache.PRIVATE_FOLDER
    assert use(str(folder)) == str(private)
    assert private.stat().st_mode & 0o777 == 0o700

    (private / "entry").touch()
    (private / "entry").chmod(0o664)  # as JAX writes it under a umask of 002
    assert use(str(folder)) == str(private)
    private.chmod(0o755)
    assert use(str(folder)) is None
    assert "others can write to it" in capsys.readouterr().err


def test_only_our_own_folder_is_pruned_and_the_oldest_go(use, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    folder = tmp_path / "jaxflood"
    use()
    for name, times in {"old": (1, 1), "read": (9, 0), "new": (5, 5)}.items():
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, times)
    use(str(folder))
    assert len(os.listdir(folder)) == 3
    use()
    assert sorted(os.listdir(folder)) == ["new", "read"]
