"""A Lanelet2 file as the Lanelet2 library sees it."""

import numpy as np
import pytest

ORIGIN = (49.0, 8.4)


class Loaded:
    def __init__(self, path, origin=ORIGIN):
        lanelet2 = pytest.importorskip("lanelet2", reason="lanelet2 has wheels for x86-64 Linux only")
        projector = lanelet2.projection.UtmProjector(lanelet2.io.Origin(*origin))
        self.map, self.errors = lanelet2.io.loadRobust(str(path), projector)
        rules = lanelet2.traffic_rules
        self.rules = rules.create(rules.Locations.Germany, rules.Participants.Vehicle)
        self.graph = lanelet2.routing.RoutingGraph(self.map, self.rules)
        both_ways = (way for lanelet in self.map.laneletLayer for way in (lanelet, lanelet.invert()))
        self.lanes = [way for way in both_ways if self.rules.canPass(way)]

    def ways(self, kind):
        layers = (*self.map.lineStringLayer, *self.map.polygonLayer)
        return [way for way in layers if tags(way).get("type") == kind]

    def changes(self, lane):
        return bool(self.graph.left(lane)), bool(self.graph.right(lane))


def tags(element):
    return dict(element.attributes)


def xyz(line):
    return np.array([(point.x, point.y, point.z) for point in line])
