import numpy as np
import pytest

from taumpi.errors import UserError
from taumpi.products.blocks import BlockFile, unfinished_blocks, writing_behind
from taumpi.products.hdf5 import read_product

ROWS = np.arange(24, dtype=np.float32).reshape(3, 2, 4)


def started(path):
    return BlockFile.start(path, {"fingerprint": "f"}, {"x": (6, 4)}, [0, 2, 4, 6])


def test_blocks_written_behind_are_kept_when_the_work_fails(tmp_path):
    file = started(tmp_path / "x.h5")
    with pytest.raises(ZeroDivisionError), writing_behind() as write:
        write(file, 2, {"x": ROWS[2]})
        write(file, 0, {"x": ROWS[0]})
        raise ZeroDivisionError
    file = started(file.path)
    assert file.pending == [1]
    with writing_behind() as write:
        write(file, 1, {"x": ROWS[1]})
    file.finish()
    assert not unfinished_blocks(file.path)
    np.testing.assert_array_equal(read_product(file.path)["x"], ROWS.reshape(6, 4))


@pytest.mark.parametrize("count", [1, 3])
def test_a_write_that_fails_behind_stops_the_work_even_if_it_is_the_last(tmp_path, count):
    file, given = started(tmp_path / "x.h5"), []
    file.partial_name(file.path).unlink()
    with pytest.raises(UserError, match="cannot be written"), writing_behind() as write:
        for block in range(count):
            write(file, block, {"x": ROWS[block]})
            given.append(block)
    assert given == [0]
