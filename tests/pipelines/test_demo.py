import json

import pytest

import csmap_jax
from csmap_jax.cli.main import main


@pytest.mark.slow
def test_the_demo_beats_its_detector_and_its_files_give_its_scores(tmp_path, capsys):
    small = [
        "--config.simulation.drives=6",
        "--config.simulation.tracks=120",
        "--config.simulation.town_size=200",
        "--config.generative.starts.count=1",
        "--config.generative.submaps.overhang=0",
    ]
    assert main(["demo", "--out", str(tmp_path), *small]) == 0
    scores = json.loads((tmp_path / "scores.json").read_text())
    detector, fleet = (part["regions"]["visible"]["miou"] for part in scores["keyframes"].values())
    assert fleet > detector + 3
    assert scores["centerlines"]["all"]["2m"]["f1"] > 70
    assert scores["map"]["attributes"]["marking"] > 75 and scores["map"]["attributes"]["level"] > 90
    assert f"{fleet:.1f}" in capsys.readouterr().out
    assert {"map.png", "centerlines.png", "report.html", "config.json"} <= {
        path.name for path in tmp_path.iterdir()
    }

    again = csmap_jax.eval(tmp_path / "map.geojson", truth=tmp_path, chamfer=False)["map"]["regions"]
    for name in ("visible", "full"):
        assert again[name]["miou"] == pytest.approx(scores["map"]["regions"][name]["miou"], abs=0.1)


def test_a_demo_that_cannot_run_writes_nothing(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo"), "--config.simulation.town_size=10"]) == 1
    assert "at least 200 m" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
