"""Changes to the drives of a state: one that is sent again, copied under a new name, or forgotten."""

import difflib
import hashlib
import json
import logging
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.georeference import Place
from csmap_jax.formats.parsing.values import some
from csmap_jax.records import Track
from csmap_jax.scale.state import LazyTracks, State, city_key, track_digest

_LOG = logging.getLogger("csmap")
_LARGEST_CORRECTION = 25.0  # metres between two versions of a frame whose detections differ too
_LARGEST_COUNTER = 1e6  # whole-number times below this may be line numbers, which any two files share
_MARK_BYTES = 3  # of a forgotten name's hash: enough to tell it from a slip, and too few to recover it
# Stored frames of one drive that this run did not send, beside those that it sent with the same time.
_SAME_TIME = (
    "FROM frames old CROSS JOIN frames new USING (city, drive, time)"
    " WHERE city = ? AND drive = ? AND old.id NOT IN sent AND new.id IN sent"
)
# Whether those are one recording: most have the same detections, or lie close together at real times.
_SAME_RECORDING = (
    "avg(old.content = new.content AND old.detections > 0) >= 0.5"
    f" OR avg(max(abs(old.x - new.x), abs(old.y - new.y)) < {_LARGEST_CORRECTION}) >= 0.5"
    f" AND max(time != round(time) OR time > {_LARGEST_COUNTER})"
)
_OWN = "FROM frames a WHERE city = ? AND drive = ? AND detections > 0"
_DOUBLED = f"SELECT 1 {_OWN} GROUP BY time, content HAVING count(*) > 1"
# Other drives with a frame of the same time, position and detections. Each frame names at most one.
_COPIES = (
    "SELECT DISTINCT (SELECT b.drive FROM frames b INDEXED BY frames_by_content WHERE b.drive != a.drive"
    f" AND (b.content, b.time, b.city, b.x, b.y) = (a.content, a.time, a.city, a.x, a.y)) {_OWN}"
)


def reconcile(state: State) -> None:
    """Replaces the stored frames that this run sent again, and warns of frames that count twice."""
    replaced, mixed, doubled, copied = [], [], [], set()
    for city, name in sorted(state.sql("SELECT DISTINCT city, drive FROM sent CROSS JOIN frames USING (id)")):
        (same,) = state.sql(f"SELECT {_SAME_RECORDING} {_SAME_TIME}", drive := (city, name)).fetchone()
        if same:
            count = state.sql(f"DELETE FROM frames WHERE id IN (SELECT old.id {_SAME_TIME})", drive).rowcount
            replaced.append(f"{name} ({count} frames)")
        elif same is not None:
            mixed.append(name)
        if state.sql(_DOUBLED, drive).fetchone():
            doubled.append(name)
        copied |= {" and ".join(sorted((name, other))) for (other,) in state.sql(_COPIES, drive) if other}
    for names, message in (
        (replaced, "replaced the stored frames of {}, which came again with other content"),
        (mixed, "{}: another recording with this name and these times is stored, and both are kept as one"),
        (doubled, "{}: frames occur twice with different poses, and both count. Give only one version"),
        (sorted(copied), "the same frames are given under two names, and count twice: {}"),
    ):
        if names:
            warn(message.format(some(names)))


def store_tracks(state: State, cities: Mapping[str | None, Sequence[Track]]) -> int:
    """Returns how many were new. A track that its drive sends again with other positions replaces the old."""
    added = 0
    for city, tracks in cities.items():
        sent = {(_identity(track), track.xy.tobytes()) for track in tracks}
        known = {identity for identity, _ in sent if identity}
        query = "SELECT rowid FROM tracks WHERE city = ? AND drive IN (SELECT value FROM json_each(?))"
        rows = state.sql(query, (city_key(city), json.dumps(sorted({drive for drive, *_ in known}))))
        stored = LazyTracks(state.sql, [row for (row,) in rows])
        if old := [t for t in stored if _identity(t) in known and (_identity(t), t.xy.tobytes()) not in sent]:
            for track in old:
                state.sql("DELETE FROM tracks WHERE digest = ?", (track_digest(city, track),))
            drives = some(sorted({str(track.drive) for track in old}))
            warn(f"replaced {len(old)} stored track(s) of {drives}, which came again with other positions")
        added += state.add_tracks(city, tracks)
    return added


def _identity(track: Track) -> tuple[str, str, bytes] | None:
    """Its drive, its name without the file's, and its times. None if it lacks a drive or times."""
    if track.drive is None or track.times is None:
        return None
    return track.drive, track.name.rpartition("/")[2], track.times.tobytes()


def held_drives(state: State) -> set[str]:
    """The names of the drives that have frames or tracks in the state."""
    return {name for (name,) in state.sql("SELECT drive FROM drives UNION SELECT drive FROM tracks") if name}


@contextmanager
def forgetting(state: State, names: Sequence[str]) -> Iterator[bool]:
    """Removes these drives from every city, with their tracks and every result that the block does not need.

    The state is then committed and its file rewritten, so that no free page keeps their bytes.
    A name that was forgotten before is accepted again, so that a run that was killed can be repeated.
    Yields whether they had tracks.
    """
    held, forgotten = held_drives(state), state.facts.get("forgotten", {})
    marks = {name: hashlib.sha256(name.encode()).digest()[:_MARK_BYTES].hex() for name in names}
    frames = tracks = 0
    for name, mark in marks.items():
        if name not in held and mark not in forgotten:
            close = difflib.get_close_matches(name, held, n=1)
            hint = f"did you mean {close[0]}?" if close else "csmap inspect lists its drives"
            raise CsmapError(f"the state holds no drive named {name}, so nothing was removed: {hint}")
        frames += state.sql("DELETE FROM frames WHERE drive = ?", (name,)).rowcount
        tracks += state.sql("DELETE FROM tracks WHERE drive = ?", (name,)).rowcount
        state.sql("DELETE FROM drives WHERE drive = ?", (name,))
        forgotten[mark] = forgotten.get(mark) or tracks > 0
    held_cities = "SELECT city FROM drives UNION SELECT city FROM tracks"
    state.place = state.place if state.sql(held_cities).fetchone() else Place()
    state.sql(f"DELETE FROM editions WHERE city NOT IN ({held_cities})")
    state.facts["forgotten"], state.forgetting = forgotten, True
    yield any(forgotten[mark] for mark in marks.values())
    state.commit()
    try:
        state.sql("VACUUM")
    except sqlite3.OperationalError as error:
        raise CsmapError(f"the state's free space may still hold the drives ({error}): run again") from error
    _LOG.info("forgot %s: %d frames and %d tracks", some(list(names)), frames, tracks)
