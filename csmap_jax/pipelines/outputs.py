"""Which files a run's result folders get, and which earlier ones it removes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from pathlib import Path, PurePosixPath

from tqdm import tqdm

from csmap_jax import workers
from csmap_jax.config import Settings
from csmap_jax.errors import warn
from csmap_jax.formats import remote
from csmap_jax.formats.destination import LEDGER, Destination
from csmap_jax.formats.export.geotiff import write_geotiff
from csmap_jax.formats.export.hrmapnet import write_hrmapnet
from csmap_jax.formats.export.pose_corrections import write_corrections
from csmap_jax.formats.quality import write_quality
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.staging import safe_name
from csmap_jax.formats.unlisted_results import BASE_MAP, LANELET2_BASE_MAP
from csmap_jax.pipelines import result_files
from csmap_jax.pipelines.result import Result
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference

_POSES = ("poses.csv", "poses.corrected.csv")
_SHARED = ("config.json", "report.html", "lanelet2.osm", "map_projector_info.yaml", "scores.json")
_OF_MAP = ("map.tif", "map.tif.aux.xml", "map.xodr", "lanes.geojson", "lanes.osm", "changes.geojson")
_OF_EACH = ("{}.geojson", "{}.wgs84.geojson", "{}.png", ".{}-edition")
_OWN = {stem: [name.format(stem) for name in _OF_EACH] for stem in ("map", "centerlines")}
_OWN["map"] += [*_OF_MAP, *_POSES, "quality.json"]


def local_results(out: PathLike) -> AbstractContextManager[Path]:
    """`out` as a local folder. For a URL, it holds the files that results could replace."""
    names = {LEDGER, *_SHARED, *_OWN["map"], *_OWN["centerlines"]}
    return remote.mirrored(out, lambda name: PurePosixPath(name).name in names)


def by_city(cities: Sequence[str | None]) -> dict[str, str | None]:
    """The cities by the names of their folders. A single city is written into the result folder itself."""
    return {"": cities[0]} if len(cities) == 1 else dict(sorted((city_folder(c), c) for c in cities))


def city_folder(city: str | None) -> str:
    return safe_name(city or "unnamed")


@dataclass(eq=False)
class Writer:
    """Writes a run's results, all or none. Make it before the work: a file in the way then stops the run.

    Attributes:
        out: A local folder.
        settings: The run's settings, which are recorded in `config.json`.
        stem: "map" or "centerlines", the command whose files these are. Where a folder holds the other
            command's result for the same place, the report and `lanelet2.osm` show both.
        folders: The folders below `out` that will get a result. "" is `out` itself.
        georeference: Places the metres on the Earth. If it is geographic, so are the files.
        inputs: The run's input paths. They are never replaced, and no result says where they are.
        lanes: Whether the results will have a lane graph.
        with_guesses: Whether Lanelet2 and OpenDRIVE get guessed lanes and generated lines too.
        base_kind: The format of the base map that they update, if any.
    """

    out: PathLike
    settings: Settings
    _: KW_ONLY
    stem: str = "map"
    folders: Iterable[str] = ("",)
    georeference: Georeference | None = None
    inputs: Sequence[object] = ()
    lanes: bool = False
    with_guesses: bool = False
    base_kind: str | None = None

    def __post_init__(self) -> None:
        stem, georeference, lanes = self.stem, self.georeference, self.lanes
        patched = self.base_kind == "lanelet2"
        made_from = LANELET2_BASE_MAP if patched else BASE_MAP if self.base_kind else ""
        self._destination = Destination(self.out, inputs=self.inputs, made_from=made_from)
        wanted = {
            **dict.fromkeys((f"{stem}.geojson", f"{stem}.png", "config.json"), True),
            f"{stem}.wgs84.geojson": georeference and not georeference.geographic,
            **dict.fromkeys(("map.tif", "map.tif.aux.xml"), stem == "map" and self.settings.outputs.raster),
            "quality.json": stem == "map",
            "report.html": self.settings.outputs.report,
            "lanelet2.osm": georeference or lanes or patched,
            "map_projector_info.yaml": (georeference or lanes) and not patched,
            **dict.fromkeys(("lanes.geojson", "map.xodr"), lanes),
            "lanes.osm": lanes and patched,
            "changes.geojson": self.base_kind,
        }
        names = [name for name in wanted if wanted[name]]
        self._destination.claim(_below(*pair) for pair in product(self.folders, names))

    def write(
        self,
        results: Mapping[str, Result],
        *,
        truth: VectorMap | None = None,
        earlier: Iterable[str] = (),
        alone: bool = False,
        ready: Callable[[], None] | None = None,
        progress: bool = False,
    ) -> None:
        """Writes each result into the folder that its key names, and removes the command's earlier results.

        Args:
            results: By folder.
            truth: A surveyed map to draw beside them.
            earlier: Further folders in which an earlier run may have left results.
            alone: Removes the other command's results too.
            ready: Called when all is written, just before the first file is moved into place.
            progress: Shows a progress bar.
        """
        stems = list(_OWN) if alone else [self.stem]
        with self._destination.writing(self._outdated({"", *results, *earlier}, stems), ready) as stage:
            for folder in tqdm(results, "writing", disable=not progress or "" in results, leave=False):
                (here := stage / folder).mkdir(parents=True, exist_ok=True)
                self._fill(here, folder, results[folder], truth, alone)
            for result in results.values() if self.stem == "map" and self.settings.outputs.hrmapnet else ():
                write_hrmapnet(self.settings.outputs.hrmapnet, result.map)

    def _fill(self, here: Path, folder: str, result: Result, truth: VectorMap | None, alone: bool) -> None:
        stem, wanted, georeference = self.stem, self.settings.outputs, self.georeference
        result = replace(result, map=replace(result.map, georeference=georeference))
        other = Path(self.out, folder, "centerlines.geojson" if stem == "map" else "map.geojson")
        both = result.map if alone else result_files.with_neighbour(result.map, other)
        with ExitStack() as waiting:  # for the files that a worker writes
            waiting.callback(result_files.start_picture(here / f"{stem}.png", result, truth))
            if result.corrections:
                poses, degrees = here / self._poses_name(folder), georeference and georeference.geographic
                place = georeference if degrees else None
                waiting.callback(workers.submit(write_corrections, poses, result.corrections, place))
            result_files.write_config(here / "config.json", self.settings, result.record)
            result_files.write_exports(here, result, both, self.with_guesses, wanted.autoware)
            result_files.write_lines(here, stem, result)
            if result.edition:
                (here / f".{stem}-edition").write_bytes(result.edition)
            if result.quality is not None:
                write_quality(here / "quality.json", result.quality, georeference)
            if wanted.report:
                result_files.write_page(here / "report.html", result, both, truth, [self.out, *self.inputs])
            if stem == "map" and wanted.raster:
                write_geotiff(here / "map.tif", result.map, wanted.raster_cell)

    def _poses_name(self, folder: str) -> str:
        """A user's table of poses is often called poses.csv too."""
        why = self._destination.obstacle(_below(folder, _POSES[0]))
        if why:
            warn(f"{_below(folder, _POSES[0])} {why}, so the corrected poses are in {_POSES[1]}")
        return _POSES[bool(why)]

    def _outdated(self, folders: set[str], stems: Sequence[str]) -> list[str]:
        """These commands' files in every folder that they wrote, and the shared files there."""
        own, out = [name for stem in stems for name in _OWN[stem]], self._destination.folder
        used = {folder for folder in folders if any((out / folder / name).exists() for name in own)}
        listed = map(PurePosixPath, self._destination.listed())
        used |= {str(path.parent) for path in listed if path.name in own}
        shared = {folder for folder in used if "map" in stems or not (out / folder / "map.geojson").exists()}
        return [_below(*pair) for pair in (*product(used, own), *product(shared, _SHARED))]


def _below(folder: str, name: str) -> str:
    return str(PurePosixPath(folder, name))
