"""Joins the processes of a multi-host job, and keeps their starting state equal."""

from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from csmap_jax.config.training import HostSettings
from csmap_jax.errors import CsmapError

Tree = TypeVar("Tree")


def join_hosts(hosts: HostSettings) -> None:
    if jax.distributed.is_initialized():
        return
    if hosts.automatic:
        jax.distributed.initialize()
    elif hosts.count > 1:
        if not hosts.coordinator:
            raise CsmapError(
                "with hosts.count above 1, set hosts.coordinator to the first host's address:port"
            )
        address = hosts.coordinator
        devices = list(hosts.local_device_ids) or None
        jax.distributed.initialize(
            address, hosts.count, hosts.index, devices, coordinator_bind_address=address
        )


def from_first_host(tree: Tree) -> Tree:
    """The first host's values of these arrays, on every host, as NumPy arrays."""
    tree = jax.tree.map(np.asarray, jax.device_get(tree))
    if jax.process_count() == 1:
        return tree
    # Sent as bytes, since JAX would round 64-bit values.
    sent = multihost_utils.broadcast_one_to_all(jax.tree.map(lambda leaf: leaf.ravel().view(np.uint8), tree))
    return jax.tree.map(
        lambda data, like: np.array(data, np.uint8).view(like.dtype).reshape(like.shape), sent, tree
    )
