"""Changes to the drives of a state: one that is sent again, copied under a new name, or forgotten."""

import difflib
import logging
from collections.abc import Mapping, Sequence

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.values import some
from csmap_jax.records import Track
from csmap_jax.scale.state import State

_LOG = logging.getLogger("csmap")
_LARGEST_CORRECTION = 25.0  # metres between two versions of a frame whose detections differ too
_LARGEST_COUNTER = 1e6  # whole-number times below this may be line numbers, which any two files share
# Stored frames of one drive that this run did not send, beside those that it sent with the same time.
_SAME_TIME = (
    "FROM frames old CROSS JOIN frames new INDEXED BY frames_by_drive USING (city, drive, time)"
    " WHERE city = ? AND drive = ? AND old.digest NOT IN sent AND new.digest IN sent"
)
# Whether those are one recording: most have the same detections, or lie close together at real times.
_SAME_RECORDING = (
    "avg(old.content = new.content AND old.detections > 0) >= 0.5"
    f" OR avg(max(abs(old.x - new.x), abs(old.y - new.y)) < {_LARGEST_CORRECTION}) >= 0.5"
    f" AND max(time != round(time) OR time > {_LARGEST_COUNTER})"
)


def reconcile(state: State) -> None:
    """Replaces the stored frames that this transaction sent again, and warns of frames that count twice."""
    replaced, mixed, doubled, copied = [], [], [], set()
    for drive in state.sql("SELECT DISTINCT city, drive FROM changed ORDER BY city, drive").fetchall():
        name = drive[1]
        (same,) = state.sql(f"SELECT {_SAME_RECORDING} {_SAME_TIME}", drive).fetchone()
        if same:
            count = state.remove_frames(f"id IN (SELECT old.id {_SAME_TIME})", *drive)
            replaced.append(f"{name} ({count} frames)")
        elif same is not None:
            mixed.append(name)
        if _has_two_poses_for_a_frame(state, drive):
            doubled.append(name)
        copied |= {" and ".join(sorted((name, other))) for other in _copies(state, drive)}
    for names, message in (
        (
            replaced,
            "replaced the stored frames of {}, which came again with the same times and other content",
        ),
        (mixed, "{}: another recording with this name and these times is stored, and both are kept as one"),
        (doubled, "{}: frames occur twice with different poses, and both count. Give only one version"),
        (sorted(copied), "the same frames are given under two names, and count twice: {}"),
    ):
        if names:
            warn(message.format(some(names)))


def _has_two_poses_for_a_frame(state: State, drive: tuple[str, str]) -> bool:
    query = "SELECT 1 FROM frames WHERE city = ? AND drive = ? AND detections > 0"
    return bool(state.sql(f"{query} GROUP BY time, content HAVING count(*) > 1", drive).fetchone())


def _copies(state: State, drive: tuple[str, str]) -> list[str]:
    """Other drives with a frame of the same time, position and detections. Each frame names at most one."""
    rows = state.sql(
        "SELECT DISTINCT (SELECT b.drive FROM frames b INDEXED BY frames_by_cell"
        " WHERE (b.city, b.i, b.j, b.x, b.y, b.reach, b.time) = (a.city, a.i, a.j, a.x, a.y, a.reach, a.time)"
        " AND b.drive != a.drive AND b.content = a.content)"
        " FROM frames a WHERE city = ? AND drive = ? AND detections > 0",
        drive,
    )
    return [name for (name,) in rows if name is not None]


def store_tracks(state: State, cities: Mapping[str | None, Sequence[Track]]) -> None:
    """Adds tracks by city. One that comes again from its drive with corrected positions replaces the old."""
    added = 0
    for city, tracks in cities.items():
        sent = {(_identity(track), track.xy.tobytes()) for track in tracks}
        known = {identity for identity, _ in sent if identity}
        stored = state.tracks(city) if known else []
        if old := [t for t in stored if _identity(t) in known and (_identity(t), t.xy.tobytes()) not in sent]:
            state.remove_tracks(city, old)
            drives = some(sorted({str(track.drive) for track in old}))
            warn(f"replaced {len(old)} stored track(s) of {drives}, which came again with other positions")
        added += state.add_tracks(city, tracks)
    _LOG.info("added %d new tracks", added)


def _identity(track: Track) -> tuple[str, str, bytes] | None:
    """Its drive, its name without the file's, and its times. None if it lacks a drive or times."""
    if track.drive is None or track.times is None:
        return None
    return track.drive, track.name.rpartition("/")[2], track.times.tobytes()


def forget_drives(state: State, names: Sequence[str]) -> None:
    """Removes these drives from every city, with their tracks and the results computed from them.

    The file is then rewritten, so that no free page keeps their bytes.
    """
    held = [name for (name,) in state.sql("SELECT drive FROM drives UNION SELECT drive FROM tracks") if name]
    for name in names:
        if name not in held:
            close = difflib.get_close_matches(name, held, n=1)
            hint = f"did you mean {close[0]}?" if close else "csmap inspect lists its drives"
            raise CsmapError(f"the state holds no drive named {name}, so nothing was removed: {hint}")
    frames = tracks = 0
    own = "city IN (SELECT city FROM cities) AND drive = ?"
    with state.transaction():
        state.sql("DELETE FROM results WHERE x0 IS NULL")  # These may come from tracks.
        for name in names:
            frames += state.remove_frames(own, name)
            tracks += state.sql("DELETE FROM tracks WHERE drive = ?", (name,)).rowcount
            state.sql("DELETE FROM drives WHERE drive = ?", (name,))
        state.sql(
            "DELETE FROM cities WHERE city NOT IN (SELECT city FROM drives UNION SELECT city FROM tracks)"
        )
        state.sql("DELETE FROM facts WHERE NOT EXISTS (SELECT 1 FROM cities)")
    state.sql("VACUUM")
    _LOG.info("forgot %s: %d frames and %d tracks", some(list(names)), frames, tracks)
