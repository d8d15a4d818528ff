"""Stores are read a chunk at a time, into memory that the next chunk overwrites."""

import numpy as np
import pytest

from tiledclass.errors import RunError
from tiledclass.io.grid import Grid
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.tiling.tiles import Box


def filled(folder, planes):
    grid, values = Grid(37, 45), np.random.default_rng(0).random((planes, 37, 45), "float32")
    values[planes // 3 :, :16, 16:32] = np.nan  # such chunks have no file
    store = TileStore(folder / "a.zarr", "a", planes, "float32", np.nan, "key", grid.tiling(16))
    for tile in store.opened(grid, None, flexible=False).tiling:
        store.write(tile, values[:, tile.top : tile.bottom, tile.left : tile.right])
    return store, values


@pytest.mark.parametrize("planes", [1, 8, 9, 20])
def test_any_box_has_the_values_that_were_written(tmp_path, planes):
    (store, values), rng = filled(tmp_path, planes), np.random.default_rng(1)
    padded = np.pad(values, [(0, 0), (40, 40), (40, 40)], constant_values=np.nan)
    corners, sides = rng.integers(-20, 50, (60, 2)).tolist(), rng.integers(0, 24, (60, 2)).tolist()
    boxes = [*store.tiling, *(Box(y, x, y + down, x + on) for (y, x), (down, on) in zip(corners, sides, strict=True))]
    for box, found in [(box, store.read(box)) for box in boxes]:  # no read spoils an earlier one
        np.testing.assert_array_equal(found, padded[:, 40 + box.top : 40 + box.bottom, 40 + box.left : 40 + box.right])


@pytest.mark.parametrize("name", ["2.1.1", ".tiles/1.1"])
@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-1])])
def test_damage_to_the_last_chunk_or_the_record_is_noticed(tmp_path, name, damage):
    store, _ = filled(tmp_path, 20)
    damage(store.path / "a" / name)
    assert [tile for tile in store.tiling if not store.is_finished(tile)] == [Box(16, 16, 32, 32)]
    with pytest.raises(RunError, match="damaged"):
        store.read(Box(10, 10, 20, 20))
