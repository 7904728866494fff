import json
import re
from pathlib import Path

import pytest

from csmap_jax.cli.main import main, split_overrides
from csmap_jax.config import default_config, reference, resolve_config
from csmap_jax.config.training import load_training_settings, resolve_training_config
from csmap_jax.errors import CsmapError, collected_warnings


def test_overrides_take_the_type_of_their_setting():
    words = [
        "map",
        "--config.grid.cell=1",
        "--config.outputs.report",
        "false",
        "--config.files.city=007",
        "x",
    ]
    ordinary, overrides = split_overrides([*words, "--config.evaluation.chamfer_thresholds=1,2"])
    config = resolve_config(None, overrides)
    assert ordinary == ["map", "x"]
    assert [config.grid.cell, config.outputs.report, config.files.city] == [1.0, False, "007"]
    assert config.evaluation.chamfer_thresholds == (1.0, 2.0)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"grid.cel": 1}, r"did you mean grid\.cell"),
        ({"grid.cell": "wide"}, "takes a value like 0.5"),
        ({"generative.seed": "1.5"}, "takes a value like 0"),
        ({"grid": 1}, "is a group"),
    ],
)
def test_a_wrong_setting_is_named(overrides, cause):
    with pytest.raises(CsmapError, match=cause):
        resolve_config(None, overrides)


def test_the_reference_page_is_up_to_date(capsys):
    assert main(["settings", "--markdown"]) == 0
    page = (Path(__file__).parents[1] / "docs" / "settings.md").read_text("utf-8")
    assert page == capsys.readouterr().out, "run: csmap settings --markdown > docs/settings.md"


@pytest.mark.parametrize("resolve", [resolve_config, resolve_training_config])
def test_every_setting_is_listed_with_a_default_that_its_flag_accepts(resolve, capsys):
    def names(group, prefix=""):
        for name, value in group.items():
            yield from names(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]

    listed = []
    for group in resolve(None):
        assert main(["settings", group]) == 0
        listed += re.findall(r"^(\S+) = (.*?)(?:  \(.*\))?\n    \S", capsys.readouterr().out, re.M)
    listed = sorted({row for row in listed if row[0].partition(".")[0] in resolve(None)})
    assert sorted(name for name, _ in listed) == sorted(names(resolve(None).to_dict()))
    assert resolve(None, {name: text.strip('"') for name, text in listed}) == resolve(None)


def test_a_few_dozen_settings_are_listed_first(capsys):
    assert main(["settings"]) == 0
    assert sorted(re.findall(r"^(\S+) = ", capsys.readouterr().out, re.M)) == sorted(reference._FIRST)


def test_a_stored_config_with_a_removed_setting_opens_and_a_changed_one_is_reported():
    with collected_warnings() as messages:
        config = resolve_training_config({"denoiser": {"clip_norm": 1.0, "raster_weight": 5.0, "steps": 7}})
    assert config.denoiser.steps == 7
    assert [message.split()[1] for message in messages] == ["denoiser.raster_weight"]


def test_settings_are_listed_by_prefix(capsys):
    assert main(["settings", "regions.s"]) == 0
    assert re.findall(r"^\S+ = .*", capsys.readouterr().out, re.M) == [
        "regions.size = 0.0  (from 0 to 1e+09)"
    ]
    assert main(["settings", "regoins.size"]) == 1
    assert "did you mean regions.size" in capsys.readouterr().err


def test_a_written_config_reads_back_and_the_source_is_not_changed(tmp_path):
    paper = resolve_config("paper")
    (tmp_path / "config.json").write_text(paper.to_json())
    assert json.loads(resolve_config(tmp_path / "config.json").to_json()) == json.loads(paper.to_json())
    resolve_config(paper, {"grid.cell": 2})
    assert paper.grid.cell == default_config().grid.cell


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "configs").glob("prior_*.py")), ids=lambda p: p.stem
)
def test_every_training_job_describes_a_model(path):
    assert min(load_training_settings(path).prior.latent_shape) >= 4
