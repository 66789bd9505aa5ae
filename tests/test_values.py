import msgpack
import pytest

from aoi_service.values import encode_value


@pytest.mark.parametrize("size", [0, 1, 255, 256, 2000])
def test_bytes_are_packed_as_msgpack_packs_them(size):
    assert encode_value(b"x" * size) == msgpack.packb(b"x" * size)
