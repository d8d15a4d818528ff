"""Arrays of any shape that tasks keep for each tile, as a store keeps pixels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tiledclass.errors import RunError
from tiledclass.io.stores.archive import recall, remember
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True)
class TileArrays:
    folder: Path
    key: str

    def _place(self, tile: Box) -> tuple[Path, str]:
        return self.folder / f"{tile.top}.{tile.left}.npz", f"{self.key} {tile}"

    def has(self, tile: Box) -> bool:
        return recall(*self._place(tile)) is not None

    def put(self, tile: Box, arrays: dict[str, np.ndarray]) -> None:
        remember(*self._place(tile), {}, arrays)

    def get(self, tile: Box) -> dict[str, np.ndarray]:
        if (found := recall(*self._place(tile))) is None:
            raise RunError(f"{self._place(tile)[0]} was damaged during the run. Run the same command again to mend it.")
        return found[1]
