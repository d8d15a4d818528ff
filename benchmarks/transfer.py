"""Models on scenes that they did not learn from."""

import numpy as np
import rasterio
from scipy.stats import spearmanr

import tiledclass

from common import DATA, header, read_raster, row, write_raster


def _accuracy(mapped, truth):
    return float((mapped == truth)[(truth > 0) & (mapped > 0)].mean())


def dates(options, folder):
    first, second = (DATA / f"chiapas/LE7022049{date}_stack.gtif" for date in ("1999322EDC01", "2002106EDC00"))
    labels, clouds = DATA / "chiapas/training_data.shp", {"band": 8, "values": [2, 4]}
    header("chiapas, 1999 to 2002", "normalize", "method", "clear labelled pixels right", "beyond", "flags")
    for name, keys in {"no options": {}, "clouds excluded": {"exclude": clouds}}.items():
        model = tiledclass.train({"path": first} | keys, labels)
        for normalize in ("auto", "none"):
            result = tiledclass.predict_batch(model, second, folder, normalize=normalize)["scenes"][0]
            with rasterio.open(f"{result['output']}/classes.tif") as dataset:
                clear = dataset.read(1) * (read_raster(second)[7] == 0)
                with rasterio.open(folder / "clear.tif", "w", **dataset.profile | {"driver": "GTiff"}) as out:
                    out.write(clear, 1)
                    out.update_tags(**dataset.tags())
            right = tiledclass.assess(folder / "clear.tif", labels)["overall_accuracy"]
            facts = result["normalization"]["method"], f"{right:.1%}", f"{result['beyond_applicability']:.0%}"
            row(name, normalize, *facts, len(result["flags"]))


def sites(options, folder):
    """One site's model on the other labelled sites: as they are, and each under gains and haze of its own."""
    model = tiledclass.train(DATA / "naip/site01.tif", DATA / "naip/site01-train.tif")
    names = sorted({path.name[:6] for path in DATA.glob("naip/*-t*.tif")} - {"site01"})
    truths = [sum(read_raster(path)[0] for path in DATA.glob(f"naip/{name}-t*.tif")) for name in names]
    rng, scenes = (
        np.random.default_rng(2026),
        {"as they are": [DATA / f"naip/{name}.tif" for name in names], "shifted": []},
    )
    for path in scenes["as they are"]:
        with rasterio.open(path) as dataset:
            values, place = dataset.read(), {"crs": dataset.crs, "transform": dataset.transform, "nodata": 0}
        shifted = np.rint(values * rng.uniform(0.5, 1.5, (4, 1, 1)) + rng.uniform(1, 30, (4, 1, 1)))
        scenes["shifted"].append(write_raster(folder / path.name, (shifted * (values > 0)).astype("uint16"), **place))
    header(f"{len(names)} naip sites", "normalize", "mean accuracy", "worst", "matched", "flagged", "rank correlation")
    everything = []
    for case, paths in scenes.items():
        for normalize in ("none", "auto"):
            rows = tiledclass.predict_batch(model, paths, folder / "maps", normalize=normalize)["scenes"]
            maps = (read_raster(f"{own['output']}/classes.tif")[0] for own in rows)
            right, beyond = list(map(_accuracy, maps, truths)), [own["beyond_applicability"] for own in rows]
            counts = sum(bool(own["normalization"]["gains"]) for own in rows), sum(bool(own["flags"]) for own in rows)
            row(
                case,
                normalize,
                f"{np.mean(right):.1%}",
                f"{min(right):.1%}",
                *counts,
                f"{-spearmanr(beyond, right)[0]:.2f}",
            )
            everything += zip(beyond, right, strict=True)
    print(f"\nOver all of them, the share beyond applicability ranks the error at {-spearmanr(everything)[0]:.2f}.")
