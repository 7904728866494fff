"""The GeoTIFF, read by GDAL, and HRMapNet's prior file, read as HRMapNet reads it."""

import collections
import io
import json
import pickle
import shutil
import subprocess
import zipfile
from dataclasses import replace

import numpy as np
import pyproj
import pytest
import tifffile

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.export.geotiff import write_geotiff
from csmap_jax.formats.export.hrmapnet import write_hrmapnet
from csmap_jax.formats.georeference import Georeference
from csmap_jax.records import MapLine, Schema, VectorMap

SHAPES = {
    "singapore-onenorth": (3937, 4784, 3),
    "boston-seaport": (7654, 5451, 3),
    "singapore-queenstown": (8017, 8464, 3),
    "singapore-hollandvillage": (7051, 6681, 3),
}
ORIGINS = {"singapore-onenorth": (84.459, 375.459), "boston-seaport": (264.459, 294.459)}


def street(corner, city=None):
    def line(name, points, source="observed"):
        return MapLine(name, np.add(corner, points, dtype=float), source)

    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    lines = (
        line("divider", [[0, 0], [400, 0]]),
        line("boundary", [[0, 10], [300, 310]]),
        line("boundary", [[350, 100], [350, 200]], "generated"),
        line("ped_crossing", 20 * square + [100, 20]),
        line("ped_crossing", 12 * square + [104, 24]),
    )
    return VectorMap(lines, city=city)


def gdal(*command):
    if not shutil.which(command[0]):
        pytest.skip("needs GDAL's tools on PATH (Debian: gdal-bin)")
    return subprocess.run([*map(str, command)], check=True, capture_output=True, text=True).stdout


def bands_at(path, option, position):
    return np.array(gdal("gdallocationinfo", "-valonly", option, path, *position).split(), int)


def test_gdal_finds_each_line_in_its_band_and_place(tmp_path):
    path, corner = tmp_path / "map.tif", np.array([690_000, 5_335_000])
    write_geotiff(path, replace(street(corner), georeference=Georeference.from_crs("EPSG:32632")), 0.3)
    (tmp_path / "map.tif.aux.xml").unlink()
    to_lonlat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
    for offset, bands in {
        (390, 0): [1],
        (200, 210): [2],
        (350, 150): [5],
        (100, 30): [0],
        (390, 300): [],
    }.items():
        assert list(np.flatnonzero(bands_at(path, "-wgs84", to_lonlat(*(corner + offset))) > 190)) == bands
    assert json.loads(gdal("gdalinfo", "-json", path))["bands"][5]["description"] == "generated boundary"


def test_an_origin_far_north_places_the_raster(tmp_path):
    write_geotiff(
        tmp_path / "map.tif",
        replace(street([0, 0]), georeference=Georeference.from_origin(60.17, 24.94)),
        0.3,
    )
    east = pyproj.Geod(ellps="WGS84").fwd(24.94, 60.17, 90, 390)[:2]
    assert bands_at(tmp_path / "map.tif", "-wgs84", east)[1] > 190


def test_base_lines_count_as_observed_and_other_classes_get_bands(tmp_path):
    points = np.array([[0, 0.0], [30, 0]])
    lines = MapLine("divider", points, "base"), MapLine("stop_line", points, "generated")
    write_geotiff(tmp_path / "map.tif", VectorMap(lines, schema=Schema.of(["divider", "stop_line"])), 0.3)
    assert tifffile.imread(tmp_path / "map.tif").any(axis=(0, 1)).tolist() == [0, 1, 0, 0, 0, 0, 0, 1]


def test_the_ridge_is_a_gaussian_of_the_distance_across_tile_seams(tmp_path):
    write_geotiff(
        tmp_path / "map.tif", VectorMap((MapLine("divider", np.array([[0, 0.0], [150, 150]])),)), 0.5
    )
    with tifffile.TiffFile(tmp_path / "map.tif") as file:
        image, (*_, left, top, _) = file.asarray()[..., 1], file.pages[0].tags["ModelTiepointTag"].value
    rows, columns = np.indices(image.shape) + 0.5
    x, y = left + 0.5 * columns, top - 0.5 * rows
    expected = 255 * np.exp(-((x - y) ** 2 / 2) / 0.5**2 / 2)
    assert np.abs(image - expected)[(x + y > 0) & (x + y < 300)].max() < 6


@pytest.mark.parametrize("slope", [1, -1])
def test_any_corner_may_be_empty_and_empty_tiles_are_not_stored(tmp_path, slope):
    line = MapLine("divider", np.array([[0.0, 0.0], [750, slope * 750]]))
    write_geotiff(tmp_path / "map.tif", VectorMap((line,)), 0.3)
    with tifffile.TiffFile(tmp_path / "map.tif") as file:
        stored = np.array(file.pages[0].databytecounts) > 0
        assert file.asarray()[..., 1].sum() / 255 == pytest.approx(
            np.hypot(750, 750) / 0.3 * np.sqrt(2 * np.pi), rel=0.02
        )
    assert stored.mean() < 0.45


def test_empty_maps_have_a_raster_and_vast_ones_a_warning(tmp_path):
    write_geotiff(tmp_path / "empty.tif", VectorMap(), 0.3)
    assert not tifffile.imread(tmp_path / "empty.tif").any()
    with pytest.warns(CsmapWarning, match="too far for one raster"):
        write_geotiff(tmp_path / "vast.tif", VectorMap(street([0, 0]).lines + street([1e6, 1e6]).lines), 0.3)
    assert not (tmp_path / "vast.tif").exists()


def load_without_torch(path):
    with zipfile.ZipFile(path) as archive:

        def rebuild(storage, offset, shape, strides, *_):
            return np.ndarray(shape, np.uint8, storage, offset, strides)

        class Reader(pickle.Unpickler):
            def find_class(self, module, name):
                names = {"torch._utils._rebuild_tensor_v2": rebuild, "torch.ByteStorage": bytes}
                return (names | {"collections.OrderedDict": collections.OrderedDict})[f"{module}.{name}"]

            def persistent_load(self, key):
                return archive.read(f"archive/data/{key[2]}")

        return Reader(io.BytesIO(archive.read("archive/data.pkl"))).load()


@pytest.fixture(scope="module")
def prior_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("hrmapnet") / "test_map.pt"
    for city in ORIGINS:
        write_hrmapnet(path, street([500, 700], city))
    return path


def check_prior(cities):
    assert {city: image.shape for city, image in cities.items()} == SHAPES
    assert cities["singapore-queenstown"].min() == cities["singapore-queenstown"].max() == 100
    for city, origin in ORIGINS.items():
        places = {(890, 700): [0], (602, 730): [1], (700, 910): [2], (610, 730): [], (700, 702): []}
        for place, channels in places.items():
            value = cities[city][tuple(np.floor(np.subtract(place, origin) / 0.3).astype(int))]
            evidence = np.clip((value - 100.0) / 30, 0, 1)
            assert list(np.flatnonzero(evidence > 0.75)) == list(np.flatnonzero(evidence)) == channels
        assert cities[city].max() == 130


def test_the_prior_file_keeps_each_city_that_was_put_in(prior_file):
    check_prior(load_without_torch(prior_file))


def test_pytorch_loads_the_prior_file(prior_file):
    torch = pytest.importorskip("torch", reason="needs the peers extra")
    cities = torch.load(prior_file, weights_only=True)
    assert {tensor.dtype for tensor in cities.values()} == {torch.uint8}
    check_prior({city: tensor.numpy() for city, tensor in cities.items()})


def test_unknown_cities_and_other_peoples_files_are_refused(tmp_path):
    with pytest.raises(CsmapError, match="--city"):
        write_hrmapnet(tmp_path / "map.pt", street([0, 0]))
    (tmp_path / "map.pt").write_text("precious")
    with pytest.raises(CsmapError, match="left alone"):
        write_hrmapnet(tmp_path / "map.pt", street([500, 700], "boston-seaport"))
    assert (tmp_path / "map.pt").read_text() == "precious"
