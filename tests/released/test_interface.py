from pathlib import Path

import pytest

from tests.released.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))
INHERITED = {"smnp_jax.SkewProbit.mode"}  # from NumPyro, whose older versions lack it


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_flag_and_field_is_still_there(release):
    promised = set(release.read_text("utf-8").splitlines())
    assert len(promised) > 500
    assert sorted(promised - INHERITED - interface()) == []
