"""The largest input that the readers and the mapping stages accept. docs/your-data.md lists them."""

from csmap_jax.errors import CsmapError

FILE_BYTES = 4 * 2**30  # after decompression; the largest nuScenes table has about a third of this
EXPANSION = 100  # times its compressed size, for data that unpacks to more than EXPANSION_FLOOR
EXPANSION_FLOOR = 128 * 2**20
FRAME_BYTES = 16 * 2**20  # of JSON, which takes up to 30 times its size once parsed
NESTING = 100
CLASSES = 32
CURVE_POINTS = 10_000
CURVE_METRES = 5_000.0  # the length of one detection
RANGE_METRES = 500.0  # from the vehicle, for a detector's range and its points
WORLD_METRES = 1e8  # from the origin; over twice round the Earth


def check_unpacked(size: int, packed_size: int, where: object) -> None:
    """Refuses a compressed file that has grown too large."""
    if size > (most := min(FILE_BYTES, max(EXPANSION_FLOOR, EXPANSION * packed_size))):
        raise CsmapError(f"{where}: unpacks to more than the limit of {most >> 20} MiB for its size")
