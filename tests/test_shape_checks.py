import dataclasses

import jaxtyping
import numpy as np
import pytest

from csmap_jax.geometry.poses import to_local
from tests.shape_checks import violations

pytestmark = pytest.mark.skipif(jaxtyping.config.jaxtyping_disable, reason="JAXTYPING_DISABLE is set")


def test_an_argument_of_the_wrong_shape_is_caught():
    to_local(np.zeros((5, 2)), np.zeros(3))
    assert not violations
    to_local(np.zeros((5, 2)), np.zeros(4))
    assert "pose" in violations.pop("csmap_jax.geometry.poses.to_local")


def test_a_call_that_passed_does_not_hide_one_with_another_pattern_of_sizes(drive_of):
    drive = drive_of([((x, 0, 0), []) for x in range(30)])
    dataclasses.replace(drive, sigmas=np.ones(30))
    assert not violations
    for _ in range(2):
        dataclasses.replace(drive, sigmas=np.ones(31))
        assert "sigmas" in violations.pop("csmap_jax.records.drives.Drive.__init__")


def test_a_record_whose_columns_differ_in_length_is_caught(drive_of):
    drive = drive_of([((0, 0, 0), []), ((1, 0, 0), [])])
    dataclasses.replace(drive, sigmas=np.ones(3))
    assert "sigmas" in violations.pop("csmap_jax.records.drives.Drive.__init__")
