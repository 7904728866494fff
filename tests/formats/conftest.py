"""One drive past known world lines, written in each outside layout from that layout's own conventions."""

import hashlib
import json
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest
from scipy.spatial.transform import Rotation

from csmap_jax.geometry.poses import to_world

# A real nuScenes calibration: the LiDAR's x points right.
LEVER = np.array([0.943713, 0.0, 1.84023])
MOUNT = Rotation.from_quat([0.7077955, -0.0064922, 0.0106462, -0.7063073], scalar_first=True)
DIVIDER_FIRST = ("divider", "ped_crossing", "boundary")
CROSSING_FIRST = ("ped_crossing", "divider", "boundary")


def planar(position, rotation):
    forward = rotation.apply([1, 0, 0])
    return position * [1, 1, 0], Rotation.from_euler("z", np.arctan2(forward[1], forward[0]))


def dump(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))
    return path


class Scene:
    def __init__(self, folder, name="scene-0001", city="boston-seaport", frames=5, start=0.0):
        self.folder, self.name, self.city = folder, name, city
        self.seconds = 1533151603.5 + start + 0.5 * np.arange(frames)
        self.nanos = [315966265259836000 + round(start * 1e9) + 500_000_001 * i for i in range(frames)]
        self.tokens = [hashlib.md5(f"{name}{i}".encode()).hexdigest() for i in range(frames)]
        self.yaws = 2.0 + 0.05 * np.arange(frames)
        steps = 4.0 * np.column_stack([np.cos(self.yaws), np.sin(self.yaws), np.zeros(frames)])
        self.positions = np.array([600.0, 1600.0, 0.0]) + np.cumsum(steps, axis=0)
        self.rotations = [Rotation.from_euler("ZYX", [yaw, 0.03, 0.01]) for yaw in self.yaws]
        shapes = [
            ("divider", 0.9, [[-27, 1.7, -0.4], [0, 1.9, -0.4], [27, 2.6, -0.4]]),
            ("boundary", 0.8, [[-26, -5, -0.4], [3, -5.2, -0.4], [26, -12, -0.4]]),
            ("ped_crossing", 0.7, [[9, -4, 0], [12, -4, 0], [12, 5, 0], [9, -4, 0]]),
        ]
        self.seen = [
            [(name, score, position + rotation.apply(points)) for name, score, points in shapes]
            for position, rotation in zip(self.positions, self.rotations, strict=True)
        ]

    def frames(self, origin, junk=True):
        """Each frame's (class, score, points) as a detector with this origin reports them."""
        for position, rotation, seen in zip(self.positions, self.rotations, self.seen, strict=True):
            lidar = position + rotation.apply(LEVER)
            shift, turn = {
                "ego": planar(position, rotation),
                "lidar": planar(lidar, rotation * MOUNT),
                "hybrid": planar(lidar, rotation),
                "3d": (position, rotation),
            }[origin]
            columns = 3 if origin == "3d" else 2
            found = [
                (name, score, turn.inv().apply(world - shift)[:, :columns]) for name, score, world in seen
            ]
            yield found + [("divider", 0.05, found[0][2][::-1] / 2)] * junk

    def keys(self, av2, with_log=False):
        return [f"{self.name}_" * with_log + str(ns) for ns in self.nanos] if av2 else self.tokens

    def records(self):
        return [
            {
                "drive": self.name,
                "city": self.city,
                "time": time,
                "pose": {"x": position[0], "y": position[1], "yaw": yaw},
                "detections": [{"class": c, "score": s, "points": p.tolist()} for c, s, p in found],
            }
            for time, position, yaw, found in zip(
                self.seconds, self.positions, self.yaws, self.frames("ego", junk=False), strict=True
            )
        ]

    def drive_file(self, records=None):
        path = self.folder / f"{self.name}.jsonl"
        path.write_text("".join(json.dumps(record) + "\n" for record in records or self.records()))
        return path

    def maptr_results(self, origin="lidar", av2=False):
        def vector(name, score, points):
            kind = {"cls_name": name, "type": DIVIDER_FIRST.index(name)}
            return {"pts": points.tolist(), "pts_num": len(points), "confidence_level": score} | kind

        return [
            {"sample_token": token, "vectors": [vector(*item) for item in found]}
            for token, found in zip(self.keys(av2, with_log=True), self.frames(origin), strict=True)
        ]

    def maptr(self, origin="lidar", av2=False, others=()):
        results = [frame for scene in (self, *others) for frame in scene.maptr_results(origin, av2)]
        return dump(self.folder / "nuscmap_results.json", {"meta": {}, "results": results[::-1]})

    def submission(self, marker="prop", origin="ego", av2=False, change=lambda points: points):
        results = {
            token: {
                "vectors": [change(points).tolist() for _, _, points in found],
                "scores": [score for _, score, _ in found],
                "labels": [CROSSING_FIRST.index(name) for name, _, _ in found],
                marker: [False] * len(found),
            }
            for token, found in zip(self.keys(av2), self.frames(origin), strict=True)
        }
        return dump(self.folder / "submission_vector.json", {"meta": {}, "results": results})

    def hdmapnet(self):
        results = {frame["sample_token"]: frame["vectors"] for frame in self.maptr_results("ego")}
        for vector in (vector for vectors in results.values() for vector in vectors):
            del vector["cls_name"]
        return dump(self.folder / "output.json", {"meta": {}, "results": results})

    def tracked_frames(self):
        frames = []
        for i, found in enumerate(self.frames("hybrid", junk=False)):
            padded = [np.concatenate([points, points[-1:]])[:4] for _, _, points in found]
            meta = {
                "token": self.tokens[i],
                "ego2global_translation": (self.positions[i] + self.rotations[i].apply(LEVER)).tolist(),
                "ego2global_rotation": np.asfortranarray(self.rotations[i].as_matrix()),
                "img_shape": [(480, 800, 3)],
            }
            frames.append(
                {
                    "vectors": np.array(padded, np.float32).reshape(len(found), -1),
                    "labels": np.array([CROSSING_FIRST.index(name) for name, _, _ in found]),
                    "scores": np.array([score for _, score, _ in found], ">f4"),
                    "global_ids": np.arange(len(found)),
                    "scene_name": self.name,
                    "local_idx": np.int64(i),
                    "meta": meta,
                }
            )
        return frames

    def pickled(self, protocol=5, others=()):
        path = self.folder / "pos_predictions.pkl"
        frames = [frame for scene in (self, *others) for frame in scene.tracked_frames()]
        path.write_bytes(pickle.dumps(frames, protocol))
        return path

    def nuscenes(self, others=()):
        mount = {"translation": LEVER.tolist(), "rotation": MOUNT.as_quat(scalar_first=True).tolist()}
        tables = {name: [] for name in ("sample", "sample_data", "ego_pose", "scene", "log")}
        tables["sensor"] = [{"token": name, "channel": name} for name in ("CAM_FRONT", "LIDAR_TOP")]
        tables["calibrated_sensor"] = [
            {"token": n, "sensor_token": n} | mount for n in ("CAM_FRONT", "LIDAR_TOP")
        ]
        for scene in (self, *others):
            tables["log"].append({"token": scene.name, "location": scene.city})
            tables["scene"].append({"token": scene.name, "name": scene.name, "log_token": scene.name})
            for i, token in enumerate(scene.tokens):
                tables["sample"].append(
                    {"token": token, "timestamp": round(scene.seconds[i] * 1e6), "scene_token": scene.name}
                )
                for sensor, key, error in (
                    ("CAM_FRONT", True, 3),
                    ("LIDAR_TOP", True, 0),
                    ("LIDAR_TOP", False, 5),
                ):
                    ego = f"{token}{error}"
                    rotation = scene.rotations[i].as_quat(scalar_first=True).tolist()
                    position = (scene.positions[i] + error).tolist()
                    tables["ego_pose"].append({"token": ego, "translation": position, "rotation": rotation})
                    sweep = {"sample_token": token, "is_key_frame": key, "calibrated_sensor_token": sensor}
                    tables["sample_data"].append(sweep | {"ego_pose_token": ego})
        for name, rows in tables.items():
            dump(self.folder / "nuscenes" / "v1.0-mini" / f"{name}.json", rows)
        return self.folder / "nuscenes"

    def av2(self):
        log = self.folder / "av2" / "val" / self.name
        dump(log / "map" / f"log_map_archive_{self.name}____PIT_city_1.json", {})
        quaternions = np.array([rotation.as_quat(scalar_first=True) for rotation in self.rotations])
        names = ("qw", "qx", "qy", "qz", "tx_m", "ty_m", "tz_m")
        columns = dict(zip(names, np.column_stack([quaternions, self.positions]).T, strict=True))
        table = pa.table({"timestamp_ns": self.nanos} | columns)
        pa.feather.write_feather(table, log / "city_SE3_egovehicle.feather")
        return self.folder / "av2"

    def csv(self, **columns):
        path = self.folder / "poses.csv"
        columns = columns or {"token": self.tokens, "time": self.seconds, **self.xy, "yaw": self.yaws}
        rows = [columns, *zip(*columns.values(), strict=True)]
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return path

    @property
    def xy(self):
        return {"x": self.positions[:, 0], "y": self.positions[:, 1]}

    def error(self, drive, place=lambda points: points):
        """How far the drive's detections land from the world lines, once classes and scores agree."""
        truth = [item for seen in self.seen for item in seen]
        assert [drive.schema.names[index] for index in drive.classes] == [name for name, _, _ in truth]
        np.testing.assert_allclose(drive.scores, [score for _, score, _ in truth], atol=1e-6)
        world = to_world(drive.points, drive.poses[np.repeat(drive.frame_of, np.diff(drive.offsets))])
        return np.abs(place(world) - np.concatenate([points[:, :2] for _, _, points in truth])).max()


@pytest.fixture
def make_scene(tmp_path):
    return lambda *arguments, **options: Scene(tmp_path, *arguments, **options)


@pytest.fixture
def scene(make_scene):
    return make_scene()
