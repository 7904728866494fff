"""The study of updates, on the smallest real area."""

import json

import pytest

from experiments.updates.__main__ import main


@pytest.mark.slow
def test_real_drives_improve_an_outdated_map_and_leave_a_correct_one(shared, tmp_path, capsys):
    (tmp_path / "area").symlink_to(shared / "data/nuscenes/train/queenstown-south")
    main(["updates", "areas", "--seeds=0", f"--split={tmp_path}"])
    scores, _, counts, *_, correct = map(json.loads, capsys.readouterr().out.splitlines())
    assert scores["all changed"] > scores["old changed"] + 3
    assert counts["of which false"] == 0 and "applied" not in correct
