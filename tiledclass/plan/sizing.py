"""Tile size from memory, and the disk that a run needs."""

from dataclasses import dataclass
from pathlib import Path

from tiledclass.errors import InputError, warn
from tiledclass.features.stack import FeatureStack
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.io.stores.outputs import CUBE
from tiledclass.report.text import size
from tiledclass.tiling.settings import Compute

MOST_TASK_BYTES = 400 * 2**20  # larger tiles are no faster, unless a network's wide halo is computed with each
COMPRESSION = 2  # the most that a plane of a real scene shrinks by, beyond what its squares repeat
MAX_TILES = 5_000_000


@dataclass(frozen=True)
class Workload:
    scene: Scene
    stack: FeatureStack
    classes: int

    def task_bytes(self, tile: int) -> int:
        """Features twice over and class scores in the tile; bands, channels and scratch in its halo as well."""
        height, width = min(tile, self.scene.grid.height), min(tile, self.scene.grid.width)
        channels = len({channel for _, channel in self.stack.steps()} | set(self.stack.bands))
        padded = (height + 2 * self.stack.halo) * (width + 2 * self.stack.halo)
        return height * width * (8 * len(self.stack.names) + 32 * self.classes) + padded * (
            4 * channels + 8 * len(self.stack.bands) + 100
        )

    def tile_size(self, compute: Compute, cores: int, memory: int) -> int:
        """The largest that fits its share of a core's memory and leaves several tiles for each core."""
        if compute.tile:
            if len(self.scene.grid.tiling(compute.tile)) > MAX_TILES:
                raise InputError(f"compute.tile {compute.tile} makes over {MAX_TILES:,} tiles, the limit. Raise it.")
            return compute.tile

        def smaller(tile: int) -> int:
            """A network's halo makes a step between the powers of two worth having."""
            return 768 if tile == 1024 and self.stack.networks else 1 << (tile - 1).bit_length() - 1

        tile, factor = 1024, 2 if self.stack.networks else 1
        least = 128 if self.stack.networks else 32  # below that its halo is nearly all of the memory, and of the work
        while tile > least and self.task_bytes(tile) > min(memory / 3, MOST_TASK_BYTES) * factor:
            tile = smaller(tile)
        while tile > 256 and len(self.scene.grid.tiling(tile)) < 6 * cores / factor**2:
            tile = smaller(tile)
        return tile

    @property
    def cube_bytes(self) -> int:
        """Before compression."""
        share = self.scene.mask.share if self.scene.mask else 1
        return int(4 * len(self.stack.names) * self.scene.grid.extent.size * share)

    def check_disk(self, folder: OutputFolder, within: Path | None = None) -> None:
        """A cube that is `within` some part of the folder already counts as room."""
        if self.cube_bytes <= (free := folder.free_bytes()):
            return
        cubes = [own / CUBE for own in ([within] if within else [folder.path, folder.work])]
        free += sum(file.stat().st_size for cube in cubes for file in cube.rglob("*") if file.is_file())
        facts = (
            f"The feature cube is {size(self.cube_bytes)} before compression, "
            f"and the disk of {folder.path} has {size(free)} free"
        )
        distinct = sum(len(feature.names(channel)) / feature.square**2 for feature, channel in self.stack.steps())
        if self.cube_bytes * distinct / len(self.stack.names) / COMPRESSION > free:
            raise InputError(
                f"{facts}, which is the limit. Choose another output, use fewer features or a scene.window, "
                f"delete an earlier {CUBE}, or set compute.store_cube to false."
            )
        if self.cube_bytes > free:
            warn(f"{facts}. If it fills up, free some space and run the same command again.")
