"""The space in which segmentation measures the distance between colours."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledclass.errors import InputError
from tiledclass.features.channels import Bands
from tiledclass.features.stack import FeatureStack
from tiledclass.objects.settings import Segmentation

RGB = ["red", "green", "blue"]
MOST_BANDS = 8
_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))


@dataclass(frozen=True)
class ColorSpace:
    bands: list[int]
    ranges: list[tuple[float, float]]
    lab: bool

    @classmethod
    def of(cls, settings: Segmentation, stack: FeatureStack) -> Self:
        spread = np.unique(np.linspace(0, len(stack.bands) - 1, MOST_BANDS).round().astype(int))
        names = [Bands(stack.bands).band(band) for band in settings.bands or (spread + 1).tolist()]
        is_rgb = sorted(names) == sorted(RGB)
        if settings.color_space == "lab" and len(names) != 3:
            raise InputError(
                "segmentation.color_space lab needs three bands. List red, green and blue in segmentation.bands."
            )
        lab = settings.color_space == "lab" or (settings.color_space == "auto" and is_rgb)
        bands = [stack.bands.index(name) for name in (RGB if is_rgb else names)]
        return cls(bands, [stack.ranges[band] for band in bands] if stack.ranges else [], lab)

    def plain(self) -> list[object]:
        return [self.bands, self.ranges, self.lab]

    def convert(self, values: np.ndarray) -> np.ndarray:
        """Float32 (channel, y, x). From black to white is about 100 in either space."""
        low, high = np.array(self.ranges).T[..., None, None]
        if not self.lab:
            scaled = np.clip((values[self.bands] - low) / (high - low), -5, 10)
            return (scaled * (100 / np.sqrt(len(self.bands)))).astype(np.float32)
        from skimage.color import xyz2lab

        # One stretch for all three keeps hues. sRGB's curve and matrix are by hand, as BLAS rounds by position.
        rgb = np.clip(0.05 + 0.9 * (values[self.bands] - low.min()) / (high.max() - low.min()), 0, 3)
        linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
        xyz = np.stack([r * linear[0] + g * linear[1] + b * linear[2] for r, g, b in _XYZ])
        return np.ascontiguousarray(xyz2lab(xyz, channel_axis=0), np.float32)
