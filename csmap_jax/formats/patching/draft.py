"""A Lanelet2 map while it is being edited: the file as it was read, and the edits so far."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.hd.lanelet2_frame import node_positions
from csmap_jax.formats.parsing.osm import Key, Node, OsmFile, Relation, Tagged, Way
from csmap_jax.geometry import levels
from csmap_jax.geometry.lanes import Curve, located, nearest_on
from csmap_jax.records.georeference import Georeference

AT_NODE = 0.05  # metres within which a new point is an existing node
_AROUND = 60.0  # metres from the changes within which elements can be edited
_LONGEST_MOVE = 5.0  # metres
_BATCH = 4096  # ways whose geometries are held at once
_FITTED_NODES = 200  # the nearest, which relate the file's two kinds of coordinates


class UnsafeEdit(Exception):
    """Says why a change would damage the map."""


class Draft(Elements):
    """Follows the edits near some `places`. A copy of `state` can be put back to undo them.

    `state` has None for a deleted element. It also holds the parts that each element was cut into, and the
    new ways under the name "".
    """

    def __init__(self, osm: OsmFile, georeference: Georeference | None, places: Sequence[shapely.Geometry]):
        super().__init__(osm.free_ids())
        self.osm = osm
        self.effects: list[str] = []  # what the change that is being made does to lanes and rules
        self._xyz = np.c_[node_positions(osm, georeference)[0], osm.heights]
        ways = [osm.ways[name] for name in filter(self.has_way, osm.ways)]
        self._ways, lines, tree = [], [], shapely.STRtree(places)
        for first in range(0, len(ways), _BATCH):
            batch = ways[first : first + _BATCH]
            owners = np.repeat(np.arange(len(batch)), [len(way.nodes) for way in batch])
            shapes = shapely.linestrings(self._xyz[self._rows_of(batch), :2], indices=owners)
            near = np.unique(tree.query(shapes, "dwithin", _AROUND)[0])
            self._ways += [batch[i].id for i in near]
            lines += [*shapes[near]]
        self._tree = shapely.STRtree(lines)
        self._rows = np.unique(self._rows_of([osm.ways[name] for name in self._ways] or ways))
        self._users = defaultdict[Key, list[Key]](list)  # every element that ever named each one
        for element in [self.way(name) for name in self._ways] + list(osm.relations.values()):
            self._index(element)

    def has_way(self, name: str) -> bool:
        """Whether a way is there, with all its nodes. An extract of a map may lack some."""
        if ("way", name) in self.state:
            return self.state["way", name] is not None
        nodes = self.osm.ways[name].nodes if name in self.osm.ways else ()
        return len(nodes) > 1 and all(map(self.osm.rows.__contains__, nodes))

    def way(self, name: str) -> Way:
        return self.state.get(("way", name)) or self.osm.ways[name]

    def relation(self, name: str) -> Relation:
        return self.state.get(("relation", name)) or self.osm.relations[name]

    def place(self, node: str) -> np.ndarray:
        return self.state["node", node] if ("node", node) in self.state else self._xyz[self.osm.rows[node]]

    def curve(self, way: str) -> Curve:
        return np.array([*map(self.place, self.way(way).nodes)])

    def line(self, way: str) -> shapely.Geometry:
        return shapely.linestrings(self.curve(way)[:, :2])

    def along(self, way: str, points: np.ndarray) -> np.ndarray:
        """The metres along a way at which it is nearest to each point."""
        return located(points, self.curve(way))

    def parts(self, kind: str, name: str) -> list[str]:
        """What is left of an element: itself, and those that were cut from it."""
        cut = [x for part in self.state.get((f"{kind} parts", name), ()) for x in self.parts(kind, part)]
        return [name, *cut] if self.state.get((kind, name), name) else cut

    def users(self, kind: str, name: str) -> list[Any]:
        """The ways and relations that name an element."""
        read: dict[str, Any] = {"way": self.osm.ways, "relation": self.osm.relations}
        keys = sorted(set(self._users[kind, name]))
        known = (self.state.get(key, read[key[0]].get(key[1])) for key in keys)
        return [user for user in known if user and (kind, name) in _members(user)]

    def ways_near(self, curve: Curve, reach: float) -> Iterator[str]:
        """The ways on the level of a line that lie within `reach` of it, as they are when each is reached."""
        line = shapely.linestrings(curve[:, :2])
        surveyed = [self._ways[i] for i in np.sort(self._tree.query(line, "dwithin", reach + _LONGEST_MOVE))]
        for way in (part for origin in (*surveyed, "") for part in self.parts("way", origin)):
            if self.has_way(way) and (gap := line.distance(other := self.line(way))) <= reach:
                link = shapely.get_coordinates(shapely.shortest_line(line, other))
                ours, theirs = nearest_on(curve, link), nearest_on(self.curve(way), link)
                if not levels.apart((ours - theirs)[:, 2], gap).any():
                    yield way

    def put(self, element: Way | Relation) -> str:
        self._index(element)
        return super().put(element)

    def add(self, element: Way | Relation, cut_from: str = "") -> str:
        name, parts = super().add(element), (f"{element.key[0]} parts", cut_from)
        self.state[parts] = (name, *self.state.get(parts, ()))
        return name

    def delete(self, element: Way | Relation) -> None:
        self.state[element.key] = None

    def edits(self) -> dict[Key, Tagged | None]:
        """The changed elements, for `OsmFile.edited`. Nodes that only deleted ways used go too."""
        tree, ways = KDTree(self._xyz[self._rows, :2]), self.osm.ways
        edits = {key: value for key, value in self.state.items() if key[0] in ("way", "relation")}
        nodes = [name for kind, name in self.state if kind == "node"]
        nodes += [n for kind, name in edits if kind == "way" and name in ways for n in ways[name].nodes]
        for node in dict.fromkeys(nodes):
            if not self.users("node", node):
                edits["node", node] = None
            elif ("node", node) in self.state:
                near = tree.query(self.place(node)[:2], range(1, 1 + min(_FITTED_NODES, tree.n)))[1]
                edits["node", node] = self._node(node, self._rows[near])
        written = self.osm.starts_of(edits)
        return {key: value for key, value in edits.items() if value or key in written}

    def _node(self, name: str, near: np.ndarray) -> Node:
        """With latitude and longitude, `local_x` and `local_y`, and a height, as its neighbours have."""
        osm, place, tags = self.osm, self.place(name), dict(self.osm.node_tags.get(name, {}))

        def carried(targets: np.ndarray) -> np.ndarray:
            """The place in another plane, by the similarity that takes the `near` nodes to `targets`."""
            ours, theirs = self._xyz[near, :2] @ [1, 1j], targets @ [1, 1j]
            factor = np.linalg.lstsq((ours - ours[0])[:, None], theirs - theirs[0])[0][0]
            return np.array([theirs[0] + factor * (place[:2] @ [1, 1j] - ours[0])]).view(float)

        lon, lat, x, _, height = osm.columns[near[0]]
        near = near[np.isfinite(osm.columns[near][:, [0, 2]][:, np.isfinite([lon, x])]).all(axis=1)]
        if np.isfinite(height):
            tags["ele"] = f"{place[2] if np.isfinite(place[2]) and osm.heights[near].any() else height:.3f}"
        if np.isfinite(x):
            tags["local_x"], tags["local_y"] = (f"{value:.4f}" for value in carried(osm.local[near]))
        if not np.isfinite(lon):
            return Node(name, tags)
        plane = Georeference.from_origin(round(lat, 1), round(lon, 1))
        return Node(name, tags, plane.to_lonlat(carried(plane.from_lonlat(osm.lonlat[near]))).tolist())

    def _index(self, element: Way | Relation) -> None:
        key = element.key
        for member in _members(element):
            self._users[member].append(key)

    def _rows_of(self, ways: Sequence[Way]) -> np.ndarray:
        return np.fromiter((self.osm.rows[node] for way in ways for node in way.nodes), int)


def _members(element: Way | Relation) -> list[Key]:
    if isinstance(element, Way):
        return [("node", node) for node in element.nodes]
    return [member[1:] for member in element.members]
