"""One raster file of a scene, with all that it and its product say of its bands."""

import re
from dataclasses import dataclass, replace
from typing import Any

from tiledclass.errors import InputError, warn, without_secrets
from tiledclass.io.gdal import Raster, environment, files_of, open_raster
from tiledclass.io.grid import Grid
from tiledclass.io.raster_bands import RasterBands, alpha_band, has_mask_band
from tiledclass.io.scenes.band_names import band_names, is_quality, name_from
from tiledclass.io.scenes.description import BandFacts, Description, units
from tiledclass.io.scenes.vendors import READERS


@dataclass(frozen=True, eq=False)
class SceneFile:
    bands: RasterBands  # all of them, on the file's own grid
    dtypes: tuple[str, ...]
    facts: list[BandFacts]
    plain_names: list[str]  # by the file alone
    product: Description | None
    bad: frozenset[int]  # indexes in ENVI's bad band list
    files: list[str]
    listed: bool = False  # by the user, and not just found in a product

    @property
    def path(self) -> str:
        return self.bands.raster.path

    def as_listed(self) -> "SceneFile":
        """Whoever names a file wants what it measures."""
        return replace(self, listed=True, facts=[replace(own, measured=not is_quality(own.name)) for own in self.facts])


def open_file(path: str, variable: str | None = None) -> SceneFile:
    """`variable` names the band of a subdataset."""
    name = without_secrets(path)
    with environment(path), open_raster(path) as dataset:
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise InputError(f"{path} holds complex values. Convert them to amplitude or intensity first.")
        raster, grid = Raster.of(path, dataset), Grid.of(dataset)
        alpha = alpha_band(dataset, raster)
        count = dataset.count - (alpha == dataset.count)
        names = [name_from(variable)] if variable and count == 1 else band_names(name, dataset, count)
        product = next((found for reader in READERS if (found := reader.describe(name, dataset, names))), None)
        facts = [
            *(product.bands if product else map(BandFacts, names)),
            *[BandFacts("alpha")] * (dataset.count - count),
        ]
        facts = [_completed(own, dataset, index) for index, own in enumerate(facts)]
        if dataset.colorinterp[0].name == "palette" and facts[0].measured:
            warn(f"{path} has a palette, so its values are colour numbers. Expand it: gdal_translate -expand rgb.")
        if alpha is None and dataset.count > 1 and dataset.colorinterp[-1].name == "alpha" and not product:
            warn(f"The last band of {path} is marked as alpha but holds measurements, so it is used as a band.")
        nodata = tuple(own.nodata for own in facts)
        bands = RasterBands(raster, grid, dataset.indexes, nodata, alpha, has_mask_band(dataset), grid, (0, 0), True)
        names += [""] * (dataset.count - count)
        return SceneFile(bands, dataset.dtypes, facts, names, product, _bad_bands(dataset), files_of(dataset))


def _completed(facts: BandFacts, dataset: Any, index: int) -> BandFacts:
    """What the file itself declares comes first, since somebody may have converted the vendor's."""
    nodata, scaling = dataset.nodatavals[index], (dataset.scales[index], dataset.offsets[index])
    own = facts.units if dataset.dtypes[index] != "float32" and dataset.dtypes[index] != "float64" else None
    if scaling != (1, 0) and not (own and own.quantity in ("radiance", "temperature")):
        own = units(*scaling, own.quantity if own else "declared")
    measured = facts.measured and not is_quality(facts.name)
    return replace(facts, nodata=facts.nodata if nodata is None else nodata, units=own, measured=measured)


def _bad_bands(dataset: Any) -> frozenset[int]:
    flags = re.findall(r"[\d.eE+]+", dataset.tags(ns="ENVI").get("bbl", ""))
    bad = frozenset(index for index, flag in enumerate(flags, 1) if not re.search("[1-9]", flag))
    return bad if len(flags) == dataset.count > len(bad) else frozenset()
