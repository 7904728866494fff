"""Runs each page's `sh` and `python` blocks in order, in a folder that holds the files they name."""

import ast
import importlib
import json
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import csmap_jax
from csmap_jax.cli.main import main, parse
from csmap_jax.config import load_settings
from csmap_jax.config.training import resolve_training_config
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.records import DEFAULT_SCHEMA
from tests.camera.download import write_download

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "csmap_jax/prior/shipped/MODEL_CARD.md",
]
WALK_THROUGHS = (
    "from-nuscenes",
    "from-a-fleet",
)  # tests/test_walk_throughs.py runs them and checks the results.
TINY_TRAINING = [
    *(
        f"--config.{stage}.{setting}"
        for stage in ("autoencoder", "denoiser")
        for setting in ("batch_size=1", "accumulation=1")
    ),
    *("--config.validation_examples=1", "--config.data.spacing=400", "--config.data.evaluation_areas=()"),
    *(
        "--config.data.sources=my_maps",
        "--config.data.weights=()",
        "--config.data.folder=tiles",
        "--config.prior.denoiser.depth=1",
        "--config.prior.autoencoder.encoder_blocks=1",
        "--config.prior.autoencoder.decoder_blocks=1",
        "--config.autoencoder.optimiser=adamw",
        "--config.denoiser.optimiser=adamw",
        "--config.data.validation_share=0",
        "--config.mixed_precision=false",
    ),
]
# Arguments added to the commands that start with these words, so that they take seconds.
SHRUNK = {
    "csmap demo": [
        "--config.simulation.drives=2",
        "--config.simulation.tracks=20",
        "--config.simulation.town_size=200",
        "--config.simulation.frames=20",
    ],
    "csmap train --config=configs/prior_nuscenes.py": [*TINY_TRAINING, "--config.start_from=runs/open/prior"],
    "csmap train": TINY_TRAINING,
    "python -m experiments.prior_report": ["--count=2"],
    "python -m experiments.benchmarks.reading": ["--frames=20"],
    "python -m experiments.benchmarks": ["vector", "--split=../shared/data/nuscenes/val", "--baseline="],
}
# Settings of every mapping run, from Python too.
SHORT_OPTIMISATION = {
    "generative.optimiser.iterations": 2,
    "generative.starts.count": 1,
    "generative.submaps.overhang": 0.0,
}
# Commands that cannot run in a test, and what checks them instead.
ELSEWHERE = {
    "python3 run.py": ".ci/run",
    "pip install git+https://github.com/google/trajax": "tests/topology/test_ilqr.py, once it is installed",
    "python -m experiments.simulator_noise": "tests/data/test_fleet.py",
    "python -m experiments.lane_graph": "tests/lane_graph",
    "python -m experiments.alignment": "tests/alignment/test_real_errors.py",
    "python -m experiments.updates": "tests/update/test_experiments.py",
    "python -m experiments.device_check": "tests/test_accelerators.py",
    "python -m experiments.studies --config=configs/studies.py:overlap": "tests/test_studies.py",
    "csmap train --config=camera ": "the same preset's other run on that page",
    "python -m experiments.camera_report": "tests/camera/test_detection.py",
    "gcloud": "test_the_pod_launch_is_a_valid_command",
}
pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M)


def commands(block):
    return [
        words
        for line in block.replace("\\\n", " ").splitlines()
        if (words := shlex.split(line, comments=True))
    ]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    root = tmp_path_factory.mktemp("docs")
    home, town = root / "home", generate_town(0, 200)
    fleet = simulate_fleet(town, drives=2, config={"simulation.frames": 4})
    tracks = simulate_tracks(town, count=60)
    for area in (home, root / "shared/data/nuscenes/val/town", root / "shared/data/nuscenes/train/town"):
        write_map(area / "truth.geojson", town)
        write_drives(area / "drives" / "fleet.jsonl", fleet)
    write_drives(root / "shared/data/nuscenes/val/town/sparse.jsonl", fleet[:1])
    shutil.copytree(root / "shared/data/nuscenes/val", home / "areas")
    write_map(home / "my_maps" / "town.geojson", town)
    for day, drive in zip(("monday", "tuesday"), fleet, strict=True):
        write_drives(home / day / "drive.jsonl", [drive])
    rows = [f"{t.name},{time},{x},{y}" for t in tracks for time, (x, y) in zip(t.times, t.xy, strict=True)]
    (home / "tracks").mkdir()
    (home / "tracks" / "all.csv").write_text("\n".join(["id,time,x,y", *rows]))
    shutil.copy(home / "tracks" / "all.csv", home / "tracks.csv")
    write_sd_map(home / "roads.geojson", fleet[0])
    write_detector_results(home, fleet[0])
    write_download(home / "nuscenes", town, fleet[0].poses[:2])
    for name in ("configs", "experiments"):
        (home / name).symlink_to(ROOT / name)
    return root


def write_sd_map(path, drive):
    ahead = 50 * np.array([np.cos(drive.poses[0, 2]), np.sin(drive.poses[0, 2])])
    path.write_text(
        json.dumps({"type": "LineString", "coordinates": (drive.poses[0, :2] + [-ahead, ahead]).tolist()})
    )


def write_detector_results(home, drive):
    def vector(index):
        points = drive.curve(index)[:, ::-1] * [-1, 1]
        return {
            "pts": points.tolist(),
            "cls_name": DEFAULT_SCHEMA.names[drive.classes[index]],
            "confidence_level": 0.9,
        }

    tokens = [f"{frame:032x}" for frame in range(len(drive.times))]
    results = [
        {
            "sample_token": token,
            "vectors": [vector(index) for index in np.flatnonzero(drive.frame_of == frame)],
        }
        for frame, token in enumerate(tokens)
    ]
    (home / "nuscmap_results.json").write_text(json.dumps({"meta": {}, "results": results}))
    rows = [
        f"{token},boston-seaport,{x},{y},{yaw}"
        for token, (x, y, yaw) in zip(tokens, drive.poses, strict=True)
    ]
    (home / "poses.csv").write_text("\n".join(["token,city,x,y,yaw", *rows]))


def shrunk(words):
    """One step wherever there are any, and the tiny variant of a study."""
    line = " ".join(words)
    words = words + next((extra for start, extra in SHRUNK.items() if line.startswith(start)), [])
    if line.startswith("csmap train"):
        arguments = parse(words[1:])
        config = resolve_training_config(arguments.config, arguments.overrides)
        words += [
            f"--config.{name}.steps={min(config[name].steps, 1)}" for name in ("autoencoder", "denoiser")
        ]
        words.append("--config.autoencoder.sharpening_steps=0")
    return [re.sub(r"(studies\.py:\w+)$", r"\1,tiny", word) for word in words]


def run(words, monkeypatch):
    if words[0] == "csmap":
        assert main(words[1:]) == 0, words
    else:
        assert words[:2] == ["python", "-m"], words
        monkeypatch.setattr(sys, "argv", words[2:])
        runpy.run_module(words[2], run_name="__main__", alter_sys=True)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page.stem not in WALK_THROUGHS],
    ids=lambda page: page.stem,
)
@pytest.mark.slow
def test_a_pages_commands_and_snippets_run(page, template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, symlinks=True, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path / "home")
    monkeypatch.setattr(
        "csmap_jax.pipelines.run.load_settings",
        lambda config, overrides: load_settings(config, SHORT_OPTIMISATION | overrides),
    )
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), {})
            continue
        for words in commands(block):
            if not " ".join(words).startswith(tuple(ELSEWHERE)):
                run(shrunk(words), monkeypatch)


def test_the_generated_pages_are_current_and_the_badges_follow_the_address():
    script = runpy.run_path(str(ROOT / "docs/generate.py"))
    stale = [path.name for path, text in script["generated"]().items() if path.read_text() != text]
    assert not stale, "run `python docs/generate.py`"
    moved = script["with_address"](ROOT / "colabs/prior.ipynb", "https://github.com/a/b")
    assert "github/a/b/blob/main/colabs/prior.ipynb" in moved and "git+https://github.com/a/b" in moved


def test_the_pod_launch_is_a_valid_command():
    *_, launch = (
        w for _, block in blocks(ROOT / "docs/training.md") for w in commands(block) if w[0] == "gcloud"
    )
    words = shlex.split(launch[-1])
    arguments = parse(words[words.index("train") :])
    assert resolve_training_config(arguments.config, arguments.overrides).hosts.automatic


def test_no_command_hides_outside_a_block_and_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"^```(sh|python|json|text|bibtex)\n.*?^```", "", page.read_text(), flags=re.S | re.M)
        assert not re.search(r"```|^    (csmap|python|pip) |python -m", prose, re.M), page
        for target, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if heading:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles], (
                    page,
                    heading,
                )


def test_the_api_page_names_what_exists_and_all_that_the_examples_import():
    page = (ROOT / "docs/python.md").read_text()
    rows = re.findall(r"^\| `(\w+\.\w+)` \| (.*?) \|", page, re.M)
    promised = {
        (f"csmap_jax.{module}", name) for module, names in rows for name in re.findall(r"`(\w+)`", names)
    }
    assert all(hasattr(importlib.import_module(module), name) for module, name in promised)
    assert all(f"`{name}`" in page for name in dir(csmap_jax))
    cells = [cell for path in ROOT.glob("colabs/*.ipynb") for cell in json.loads(path.read_text())["cells"]]
    sources = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    sources += [block for one in PAGES for language, block in blocks(one) if language == "python"]
    imports = [
        node for source in sources for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)
    ]
    assert {(n.module, alias.name) for n in imports for alias in n.names if "csmap" in n.module} <= promised
