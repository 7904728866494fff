import json
from pathlib import Path

import pytest

from csmap_jax.cli.main import split_overrides
from csmap_jax.config import default_config, resolve_config
from csmap_jax.config.training import check, resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.prior.spec import PriorSpec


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
    config = resolve_training_config(path)
    check(config)
    assert min(PriorSpec.from_dict(config.prior).latent_shape) >= 4
