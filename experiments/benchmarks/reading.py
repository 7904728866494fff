"""How long reading takes, and that it grows linearly: `python -m experiments.benchmarks.reading`."""

import argparse
import concurrent.futures
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

from csmap_jax.formats.drives.reader import read_drives, write_drives
from csmap_jax.formats.tracks.reader import read_tracks

NAMES = ("divider", "ped_crossing", "boundary")


def write_maptr(folder: Path, frames: int) -> None:
    """As MapTR writes: 50 vectors of 20 points a frame, at full precision, 12 of them confident."""
    rng = np.random.default_rng(0)
    line = np.column_stack([np.zeros(20), np.linspace(-29, 29, 20)])
    rows = ["token,drive,city,time,x,y,yaw"]
    with (folder / "maptr.json").open("wb") as file:
        file.write(b'{"meta":{},"results":[')
        for index in range(frames):
            curves = line + rng.uniform(-14, 14, (50, 1, 1)) * [1, 0] + rng.normal(0, 0.1, (50, 20, 2))
            scores = np.concatenate([rng.uniform(0.4, 1, 12), rng.uniform(0, 0.2, 38)]).tolist()
            vectors = [
                {
                    "pts": pts,
                    "pts_num": 20,
                    "cls_name": NAMES[i % 3],
                    "type": i % 3,
                    "confidence_level": score,
                }
                for i, (pts, score) in enumerate(zip(curves.tolist(), scores, strict=True))
            ]
            frame = {"sample_token": f"{index:032x}", "vectors": vectors}
            file.write(b"," * bool(index) + msgspec.json.encode(frame))
            rows.append(
                f"{index:032x},scene-{index // 40},town,{index / 2},{index % 40 * 4},{index // 40 * 10},0"
            )
        file.write(b"]}")
    (folder / "poses.csv").write_text("\n".join(rows))


def write_tracks(path: Path, count: int) -> None:
    with path.open("w") as file:
        file.write("track_id,frame_id,timestamp_ms,agent_type,x,y,vx,vy,psi_rad,length,width\n")
        for track in range(count):
            file.writelines(
                f"{track},{i},{100 * i},car,{0.813 * i:.3f},{track % 7}.25,8.1,0,0,4.5,1.8\n"
                for i in range(100)
            )


def read(path: Path) -> tuple[float, float]:
    """CPU seconds, and the peak memory of this process in MB."""
    start = time.process_time()
    if path.suffix == ".csv":
        read_tracks(path)
    else:
        poses = path.with_name("poses.csv") if path.suffix == ".json" else None
        drives = read_drives(path, poses=poses, config={"files.sensor_offset": (0, 0)})
    figures = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if path.suffix == ".json":
        write_drives(path.with_name("drives.jsonl"), drives)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=6000)
    most, seconds = parser.parse_args().frames, {}
    # A process for each read, so that its peak memory is its own.
    pool = concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    )
    with pool, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for frames, tracks in ((most // 10, most // 6), (most, most * 5 // 3)):
            write_maptr(folder, frames)
            write_tracks(folder / "tracks.csv", tracks)
            counts = {
                "maptr.json": f"{frames} frames",
                "drives.jsonl": f"{frames} frames",
                "tracks.csv": f"{tracks} tracks",
            }
            for file, count in counts.items():
                taken, peak = pool.submit(read, folder / file).result()
                seconds.setdefault(file, []).append(taken)
                size = (folder / file).stat().st_size / 1e6
                print(f"{file:<13} {count:>13} {size:6.0f} MB {taken:6.2f} CPU s, peak memory {peak:4.0f} MB")
    print(f"A full MapTR result: {seconds['maptr.json'][1]:.1f} CPU s (target: seconds; nothing is compiled)")
    for file, (small, large) in seconds.items():
        print(f"Ten times the {file}: {large / small:.1f} times as long (target: about 10)")


if __name__ == "__main__":
    main()
