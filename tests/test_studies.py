"""The tiny variant of every study, launched as a user would."""

import csv
import json
from pathlib import Path

import pytest

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.pipelines.scoring import eval as evaluate
from experiments.launch import define_flags, parse_flags
from experiments.studies import lanes
from experiments.studies.__main__ import STUDIES, main
from experiments.studies.runs import Run
from experiments.studies.settings import tiny_config

CONFIG = Path(__file__).parents[1] / "configs" / "studies.py"


def launch(name, workdir, *flags):
    main(["studies", f"--config={CONFIG}:{name},tiny", f"--workdir={workdir}", *flags])
    with (workdir / "table.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_study_writes_its_table_and_figure_and_resumes(name, tmp_path):
    flags = ["--config.areas=tee"] if STUDIES[name].__module__ == lanes.__name__ else []
    flags += ["--config.methods=vector,latents_redrawn", "--config.protocols=crowd"] * (name == "overlap")
    rows = launch(name, tmp_path, *flags)
    if name == "overlap":  # A shifted row must not reuse the map of an unshifted one.
        assert len(list((tmp_path / "maps").iterdir())) == len(rows) == 4
    assert rows and "nan" not in {cell for row in rows for cell in row.values()}
    assert (tmp_path / "table.md").read_text().count("\n") == len(rows) + 2
    assert (tmp_path / "figure.png").stat().st_size > 5000
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("row.json")}
    assert launch(name, tmp_path, *flags) == rows
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("row.json")} == finished


def test_a_users_area_scores_as_the_command_does_and_other_settings_are_run_again(tmp_path):
    town = generate_town(5, 200)
    write_map(tmp_path / "areas" / "mine" / "truth.geojson", town)
    write_drives(tmp_path / "areas" / "mine" / "drives" / "all.jsonl", simulate_fleet(town, 5, drives=2))
    flags = [f"--config.data={tmp_path / 'areas'}", "--config.methods=vector", "--config.protocols=crowd"]
    (row,) = launch("crowd", tmp_path / "run", *flags)
    (made,) = (tmp_path / "run" / "maps").iterdir()
    expected = evaluate(made, truth=tmp_path / "areas", chamfer=False)["map"]["regions"]
    assert [float(row[name]) for name in REGIONS] == pytest.approx([expected[n]["miou"] for n in REGIONS])
    (strict,) = launch("crowd", tmp_path / "run", *flags, "--config.csmap.vector.association.min_length=40")
    assert float(strict["full"]) < float(row["full"])
    assert json.loads((tmp_path / "run" / "config.json").read_text())["methods"] == ["vector"]
    with pytest.raises(CsmapError, match=r"no area with truth\.geojson and tracks/"):
        launch("nms", tmp_path / "run", flags[0])


def test_flags_override_the_config_file_and_mistakes_are_named(tmp_path):
    argv = ["studies", f"--config={CONFIG}:nms,tiny", "--config.tiles=5", "--config.sweep.bases=(4,8)"]
    argv += ["--config.areas=boston-east,tee", "--config.csmap.generative.conditioned=false"]
    flags = define_flags(argv)
    assert parse_flags(flags, argv, "") == []
    config = flags.config
    assert (config.study, config.tiles, config.sweep.bases) == ("nms", 5, (4, 8))
    assert config.areas == ("boston-east", "tee") and not config.csmap.generative.conditioned
    for mistake, named in (("--config.tile=5", "tile"), ("--config.tiles=many", "many")):
        with pytest.raises(SystemExit, match=named):
            launch("nms", tmp_path, mistake)
    with pytest.raises(SystemExit, match="usage"):
        main(["studies"])


def test_nothing_is_reused_after_a_sweep_or_the_data_has_changed(tmp_path):
    def folder(joint_iterations, text):
        (tmp_path / "data" / "truth.geojson").write_text(text)
        config = tiny_config()
        config.data, config.sweep.joint_iterations = str(tmp_path / "data"), joint_iterations
        return Run(config, tmp_path / "run").folder("maps", {"method": "paper_recipe"})

    (tmp_path / "data").mkdir()
    assert len({folder((0,), "a"), folder((0,), "a"), folder((3,), "a"), folder((0,), "b")}) == 3
