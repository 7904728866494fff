"""The experiments behind the figures of alignment, updates and the lane graph, at a small size."""

import json

import numpy as np
import pytest

from csmap_jax.data.town import generate_town
from csmap_jax.lane_graph.layout import lane_probabilities
from experiments.fleet.__main__ import main
from experiments.lane_model.__main__ import first_weights, fit
from experiments.lane_model.examples import episodes, joined

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")


def rows(capsys, *arguments):
    main(["fleet", "--seeds=0", *map(str, arguments)])
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


@pytest.mark.slow
def test_alignment_lowers_the_absolute_error_in_a_simulated_town(tmp_path, capsys):
    errors = {
        row["fleet"]: row["error"] for row in rows(capsys, "town", "--drives=3", f"--workdir={tmp_path}")
    }
    assert errors["2 m, aligned, a tenth exact"] < errors["2 m, aligned"] < 0.7 * errors["2 m, as given"]
    assert (tmp_path / "alignment.png").exists()


@pytest.mark.slow
def test_real_drives_with_pose_error_update_an_outdated_map(shared, tmp_path, capsys):
    (tmp_path / "area").symlink_to(shared / "data/nuscenes/train/queenstown-south")
    found = rows(capsys, "poses", "updates", "--errors=2", f"--split={tmp_path}")
    true, _, given, aligned = (row["shape"]["visible"] for row in found if row["part"] == "poses")
    assert true - given > 2 and true - aligned < 0.25 * (true - given)
    old, exact, inexact, _ = (row for row in found if row["part"] == "updates")
    assert min(exact["changed"], inexact["changed"]) > old["changed"] + 3


def test_the_lane_model_learns_where_lanes_lie():
    rng = np.random.default_rng(0)
    examples = joined(list(episodes(rng, generate_town(0, 200.0), 5)))
    weights = fit(rng, first_weights(rng), [examples], 100)
    found = lane_probabilities(weights, examples.evidence / np.float32(255))
    assert found[examples.targets > 200].mean() > 4 * found[examples.targets == 0].mean()
