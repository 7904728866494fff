"""Brings photos of any size and number to the arrays that a camera encoder takes."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from csmap_jax.camera.splat import Cameras
from csmap_jax.records import Photo


def fitted(photo: Photo, shape: tuple[int, ...]) -> Photo:
    """Scales a photo to the width of `shape`, then crops or pads its top, which is mostly sky."""
    height, width, _ = photo.image.shape
    size = shape[1], max(1, round(height * shape[1] / width))
    cropped = size[1] - shape[0]
    image = Image.fromarray(photo.image).resize(size, Image.Resampling.BILINEAR).crop((0, cropped, *size))
    change = np.array([[size[0] / width, 0, 0], [0, size[1] / height, -cropped], [0, 0, 1]])
    return Photo(np.asarray(image), change @ photo.intrinsics, photo.extrinsics)


def stacked(photos: Sequence[Photo], count: int, shape: tuple[int, ...]) -> Cameras:
    """One frame's `fitted` photos, padded to `count` with absent cameras."""
    images = np.zeros((count, *shape, 3), np.uint8)
    intrinsics, extrinsics = np.zeros((count, 3, 3), np.float32), np.zeros((count, 3, 4), np.float32)
    for index, photo in enumerate(photos):
        images[index], intrinsics[index], extrinsics[index] = photo
    return Cameras(images, intrinsics, extrinsics, np.arange(count) < len(photos))
