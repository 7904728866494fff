"""Builds small Lanelet2 and OpenStreetMap files, without csmap's own writer."""

import numpy as np


def tags(**pairs):
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in pairs.items())


class OsmText:
    """Ways are given as points in the metres of `place`. Equal points are one node, numbered from `first`."""

    def __init__(self, place, first=5000):
        self.place, self.first, self.nodes, self.elements = place, first, {}, []

    def way(self, number, points, **pairs):
        """A point of None is a node that the file lacks."""
        names = [self.nodes.setdefault(tuple(p), self.first + len(self.nodes)) if p else -1 for p in points]
        references = "".join(f'<nd ref="{name}"/>' for name in names)
        self.elements.append(f'<way id="{number}">{references}{tags(**pairs)}</way>')

    def relation(self, number, members, **pairs):
        """Each member is a role, a type and an id."""
        text = "".join(f'<member role="{role}" type="{kind}" ref="{ref}"/>' for role, kind, ref in members)
        self.elements.append(f'<relation id="{number}">{text}{tags(**pairs)}</relation>')

    def lanelet(self, number, left, right, *more, **pairs):
        self.relation(
            number, [("left", "way", left), ("right", "way", right), *more], type="lanelet", **pairs
        )

    def save(self, path, node_tags=lambda x, y: {}):
        nodes = []
        for (x, y), name in self.nodes.items():
            lon, lat = self.place.to_lonlat(np.array([x, y], float))
            nodes.append(f'<node id="{name}" lon="{lon}" lat="{lat}">{tags(**node_tags(x, y))}</node>')
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join(['<osm version="0.6">', *nodes, *self.elements, "</osm>"]))
        return path
