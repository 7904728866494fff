from pathlib import PureWindowsPath

import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.folders import find_files
from csmap_jax.formats.staging import safe_name, staged


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


def test_results_are_replaced_only_on_success(tmp_path):
    for name in ("map", "notes"):
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    for out in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(KeyboardInterrupt), staged(out) as stage:
            (stage / "map").write_text("new")
            raise KeyboardInterrupt
    with pytest.raises(CsmapError, match="in the way"), staged(tmp_path) as stage:
        (stage / "map").write_text("new")
        (stage / "notes").mkdir()
    assert contents(tmp_path) == before
    with staged(tmp_path) as stage, staged(stage / "a") as inner:
        (stage / "map").write_text("new")
        (inner / "map").write_text("inner")
    assert contents(tmp_path) == {"map": "new", "notes": "old", "a": False, "a/map": "inner"}


def test_names_lead_nowhere_and_stay_distinct():
    names = [
        "..",
        ".",
        "",
        "../x",
        "/etc/x",
        "a/b",
        "a\\b",
        "a_b",
        "C:x",
        "nul",
        "x\0",
        ".git",
        "\u8eca" * 200,
        "\ud800",
    ]
    safe = [safe_name(name) for name in names]
    assert len(set(safe)) == len(names)
    for name in safe:
        assert PureWindowsPath(name).parts == (name,)
        assert not name.startswith(".")
        assert name.isprintable()
        assert len(name.encode()) < 128
    assert [safe_name(name) for name in ("scene-0103", "K\u00f6ln 2")] == ["scene-0103", "K\u00f6ln 2"]


def test_links_in_circles_end_and_each_file_comes_once(tmp_path):
    (tmp_path / "a.txt").write_text("a")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [
        file.label for file in find_files([tmp_path, tmp_path / "a.txt"], lambda _: "text", "text", ())
    ] == ["a"]
    with pytest.raises(CsmapError, match="no such file"):
        find_files(tmp_path / "b.txt", lambda _: "text", "text", ())
