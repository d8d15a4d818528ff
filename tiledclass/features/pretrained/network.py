"""The first three stages of a ResNet-18, and the projections of their outputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tiledclass.tiling.tiles import Box

if TYPE_CHECKING:
    from tiledclass.features.pretrained.cells import Cells, Layer

STRIDES = (4, 8, 16)  # pixels between the cells of each stage
CHANNELS = (64, 128, 256)
COMPONENTS = (12, 16, 16)  # that are kept of each; more did no better
PROJECTED = 32  # the kernels work on whole panels of channels
REACH = 105  # pixels from the centre of a last-stage cell to the furthest that it reads


def _layer_shapes() -> Iterator[tuple[str, tuple[int, int, int, int]]]:
    yield "conv1", (CHANNELS[0], 3, 7, 7)
    for stage, (inputs, outputs) in enumerate(zip((CHANNELS[0], *CHANNELS), CHANNELS, strict=False), 1):
        if inputs != outputs:
            yield f"layer{stage}.0.downsample.0", (outputs, inputs, 1, 1)
        yield f"layer{stage}.0.conv1", (outputs, inputs, 3, 3)
        for name in ("0.conv2", "1.conv1", "1.conv2"):
            yield f"layer{stage}.{name}", (outputs, outputs, 3, 3)


LAYERS = dict(_layer_shapes())  # named as in timm and torchvision
PROJECTIONS = {f"projection{stage}": (PROJECTED, count, 1, 1) for stage, count in enumerate(CHANNELS, 1)}


@dataclass(frozen=True, eq=False)
class Network:
    arrays: dict[str, np.ndarray]  # each layer's `.weight` and `.bias`

    def __getstate__(self) -> dict[str, object]:
        return {"arrays": self.arrays}  # panels depend on the CPU

    def is_whole(self) -> bool:
        """The kernels check no bounds."""
        wanted: dict[str, tuple[int, ...]] = {}
        for name, shape in (LAYERS | PROJECTIONS).items():
            wanted |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
        return {name: own.shape for name, own in self.arrays.items()} == wanted and all(
            own.dtype == np.float32 and np.isfinite(own).all() for own in self.arrays.values()
        )

    @cached_property
    def _layers(self) -> dict[str, "Layer"]:
        from tiledclass.features.pretrained.cells import Layer

        names = [name for name in LAYERS | PROJECTIONS if f"{name}.bias" in self.arrays]
        return {name: Layer(self.arrays[f"{name}.weight"], self.arrays[f"{name}.bias"]) for name in names}

    def stages(self, picture: np.ndarray, box: Box) -> Iterator["Cells"]:
        """Each stage's output, as far as the picture (y, x, colour) of this box decides it."""
        from tiledclass.features.pretrained.cells import Cells

        layers = self._layers
        cells = Cells(picture, ~np.isnan(picture[..., 0]), box).convolved(layers["conv1"], 7, 2).pooled()
        for block in (f"layer{stage}.{index}" for stage in (1, 2, 3) for index in (0, 1)):
            halving = layers.get(f"{block}.downsample.0")
            shortcut = cells.convolved(halving, 3, 2, relu=False) if halving else cells
            cells = cells.convolved(layers[f"{block}.conv1"], 3, 2 if halving else 1)
            cells = cells.convolved(layers[f"{block}.conv2"], 3, onto=shortcut)
            if block.endswith("1"):
                yield cells

    def project(self, stage: int, cells: "Cells") -> np.ndarray:
        """(component, y, x)."""
        projected = cells.convolved(self._layers[f"projection{stage + 1}"], 1, relu=False)
        return projected.values.transpose(2, 0, 1)[: COMPONENTS[stage]]
