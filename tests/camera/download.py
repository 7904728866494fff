"""Writes simulated frames as a nuScenes download, by the format's description."""

import json

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from csmap_jax.data.cameras import simulate_cameras


def write_download(folder, town, poses, shape=(32, 64), city="simville"):
    """Each camera fires a metre further on than the one before, so it has an ego pose of its own."""
    tables = {name: [] for name in ("sensor", "calibrated_sensor", "sample", "sample_data", "ego_pose")}
    tables["log"] = [{"token": "log", "location": city}]
    tables["scene"] = [{"token": "scene", "name": "scene-0001", "log_token": "log"}]
    tables["sensor"] = [{"token": str(i), "channel": f"CAM_{i}", "modality": "camera"} for i in range(6)]
    (folder / "samples").mkdir(parents=True)
    frames = simulate_cameras(town, np.array(poses, float), shape)
    for number, frame in enumerate(frames):
        tables["sample"].append(
            {"token": f"s{number}", "timestamp": 500_000 * number, "scene_token": "scene"}
        )
        heading = Rotation.from_euler("z", frame.pose[2])
        for index, (image, intrinsics, extrinsics) in enumerate(frame.photos()):
            token, ahead = f"{number}-{index}", np.array([index, 0.0, 0.0])
            Image.fromarray(image).save(folder / f"samples/{token}.png")
            place = np.r_[frame.pose[:2], 0] + heading.apply(ahead)
            tables["ego_pose"].append({"token": token, **transform(heading, place)})
            turn = Rotation.from_matrix(extrinsics[:, :3].T)
            mount = transform(turn, -turn.apply(extrinsics[:, 3]) - ahead)
            tables["calibrated_sensor"].append(
                {"token": token, "sensor_token": str(index), "camera_intrinsic": intrinsics.tolist(), **mount}
            )
            links = dict.fromkeys(("token", "ego_pose_token", "calibrated_sensor_token"), token)
            file = {"filename": f"samples/{token}.png", "height": shape[0], "width": shape[1]}
            tables["sample_data"].append(
                {**links, **file, "sample_token": f"s{number}", "is_key_frame": True}
            )
    (folder / "v1.0-mini").mkdir()
    for name, rows in tables.items():
        (folder / "v1.0-mini" / f"{name}.json").write_text(json.dumps(rows))
    return frames


def transform(rotation, translation):
    return {"rotation": rotation.as_quat(scalar_first=True).tolist(), "translation": translation.tolist()}
