"""What the cache on disk refuses to keep or to read."""

import os

import jax
import pytest
from jax.extend.core import Primitive

import snee_jax as snee
from snee_jax._runtime import disk


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "cache", None)
    return snee.enable_cache(tmp_path / "programs")


def is_reused(key):
    disk.through_cache(key, lambda: "old")
    return disk.through_cache(key, lambda: "new") == "old"


def test_only_jaxs_own_primitives_are_known_by_their_names(folder):
    assert is_reused(jax.lax.sin_p)
    assert not is_reused(Primitive("sin"))


@pytest.mark.parametrize("mode", [0o777, 0o770, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode):
    assert is_reused(1)
    folder.chmod(mode)
    assert not is_reused(1) and not is_reused(2)
    with pytest.warns(snee.SneeWarning, match="chmod go-w"):
        snee.enable_cache(folder)


def test_a_file_that_others_could_have_written_is_not_read(folder):
    assert is_reused(1)
    next(folder.iterdir()).chmod(0o666)
    assert disk.through_cache(1, lambda: "new") == "new"


def test_another_users_folder_is_not_used(folder, monkeypatch):
    assert is_reused(1)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert not is_reused(1)
