import contextlib
import importlib.metadata
import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, on the other tests' core.
# Tests and their subprocesses spend most of their time compiling, which takes a quarter as long unoptimised.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Compiling in parts costs a quarter more, and the other tests keep the other core busy anyway.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
# XLA's older code generator is quicker too. Later versions lack it.
if tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2])) < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax
import numpy as np
import shapely

from tests import shape_checks

shape_checks.install("csmap_jax")

from csmap_jax import runtime  # noqa: E402
from csmap_jax.geometry import distances, polyline  # noqa: E402
from csmap_jax.geometry.poses import to_local  # noqa: E402
from csmap_jax.records import DEFAULT_RANGE, DEFAULT_SCHEMA, Drive  # noqa: E402

runtime.enable_compile_cache()
runtime.keep_freed_memory()
SHARED = Path(os.environ.get("CSMAP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@contextlib.contextmanager
def optimised():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


# Unoptimised, its program would run ten times as slowly.
distances.distance_matrix = optimised()(distances.distance_matrix)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow end-to-end tests")


def pytest_collection_modifyitems(config, items):
    for item in () if config.getoption("slow") else items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: add --slow"))


@pytest.fixture(autouse=True)
def true_shape_annotations():
    yield
    found = [f"{name}: {cause}" for name, cause in shape_checks.violations.items()]
    shape_checks.violations.clear()
    if found:
        pytest.fail("false shape annotations\n" + "\n".join(found), pytrace=False)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and independent scorers, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real data: put it in ../shared, or set CSMAP_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def random_prior():
    """Makes a tiny prior whose every weight is random, so that no zero-initialised layer hides a fault."""
    import jax.numpy as jnp

    from csmap_jax.config.prior import PriorSpec
    from csmap_jax.config.training import resolve_training_config
    from csmap_jax.prior.model import empty_prior, weights_of, with_weights

    def make(mixed=False, **changes):
        overrides = {"prior." + name.replace("__", "."): value for name, value in changes.items()}
        prior = empty_prior(
            PriorSpec.from_dict(resolve_training_config("tiny", overrides).prior), mixed=mixed
        )
        rng = np.random.default_rng(0)
        weights = {
            name: rng.normal(0, w.shape[0] ** -0.5 if w.ndim == 2 else 0.1, w.shape) + (w.ndim == 0)
            for name, w in weights_of(prior).items()
        }
        return with_weights(prior, {name: jnp.asarray(w.astype(np.float32)) for name, w in weights.items()})

    return make


def _drive_of(frames, name="a", city=None):
    """`frames` is a list of (pose, [(class, points in the pose's frame), ...])."""
    found = [(index, *seen) for index, (_, detections) in enumerate(frames) for seen in detections]
    curves = [np.reshape(points, (-1, 2)) for _, _, points in found]
    return Drive(
        name,
        times=np.arange(len(frames)) / 2,
        poses=np.array([pose for pose, _ in frames], float).reshape(-1, 3),
        ranges=np.tile(DEFAULT_RANGE, (len(frames), 1)),
        frame_of=np.array([index for index, _, _ in found], int),
        classes=np.array([DEFAULT_SCHEMA.index(kind) for _, kind, _ in found], int),
        scores=np.ones(len(found)),
        offsets=np.cumsum([0, *map(len, curves)]),
        points=np.concatenate([np.zeros((0, 2)), *curves]),
        city=city,
    )


def _frames_along(route, lines, noise=0.15, seed=0):
    """A frame every 3 m of `route`. Each sees the lines in range, shifted and in either direction."""
    rng = np.random.default_rng(seed)
    places = polyline.resample(np.array(route, float), 3.0)
    ahead = np.gradient(places, axis=0)
    frames = []
    for pose in np.column_stack([places, np.arctan2(ahead[:, 1], ahead[:, 0])]):
        detections = []
        for kind, points in lines:
            local = shapely.LineString(to_local(np.array(points, float), pose))
            for part in shapely.get_parts(shapely.line_merge(shapely.clip_by_rect(local, -30, -15, 30, 15))):
                seen = shapely.get_coordinates(part) + rng.normal(0, noise, 2)
                detections.append((kind, seen[:: rng.choice([-1, 1])]))
        frames.append((pose, detections))
    return frames


@pytest.fixture(scope="session")
def drive_of():
    return _drive_of


@pytest.fixture(scope="session")
def frames_along():
    return _frames_along
