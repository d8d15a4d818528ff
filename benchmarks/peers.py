"""Orfeo ToolBox and GRASS, from Debian: otb-bin, libotb-apps and grass-core."""

import shutil
import sys

import numpy as np
import shapely
from affine import Affine
from pyogrio.raw import write

from common import draw, execute, read_raster, write_raster

HAS_OTB, HAS_GRASS = bool(shutil.which("otbcli_ImageClassifier")), bool(shutil.which("grass"))
PLACE = {"crs": "EPSG:32632", "transform": Affine(1, 0, 500_000, 0, -1, 5_200_000)}  # OTB needs georeferencing

_IN_GRASS = """
import subprocess, sys, time
image, window, result = sys.argv[1:]
def run(*words): subprocess.run([*words, "--quiet"], check=True)
run("r.in.gdal", "-o", f"input={image}", "output=grey")
run("g.region", "raster=grey")
start = time.perf_counter()
run("r.texture", "input=grey", "output=t", f"size={window}", "method=asm,contrast,corr,entr,idm")
open(result + ".seconds", "w").write(str(time.perf_counter() - start))
run("r.out.gdal", "-c", "input=t_Contr", f"output={result}", "--overwrite")
"""


def otb(application, threads, **options):
    words = []
    for name, value in options.items():
        words += [f"-{name.replace('_', '.')}", *(value if isinstance(value, list) else [value])]
    limits = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
    return execute(f"otbcli_{application}", *words, **limits)[0]


def grass_texture(grey, window, folder):
    """Seconds of r.texture alone, and its contrast."""
    image, result = write_raster(folder / "grey.tif", grey, **PLACE), folder / "contrast.tif"
    execute(
        "grass",
        "--tmp-location",
        "XY",
        "--exec",
        sys.executable,
        "-c",
        _IN_GRASS,
        image,
        window,
        result,
        OMP_NUM_THREADS="1",
    )
    return float((folder / "contrast.tif.seconds").read_text()), read_raster(result)[0]


def otb_texture(image, channel, window, levels, span, out, threads):
    """OTB computes eight measures in one direction."""
    sizes = {"parameters_xrad": window // 2, "parameters_yrad": window // 2, "parameters_nbbin": levels}
    spans = {"parameters_min": span[0], "parameters_max": span[1]}
    return otb(
        "HaralickTextureExtraction",
        threads,
        **{"in": image},
        channel=channel,
        texture="simple",
        out=out,
        **sizes,
        **spans,
    )


def otb_chain(scene, labels, folder, threads, cost=10, samples=4000):
    """Texture on every band, stack, statistics, an RBF SVM, classify. Gives the seconds and the map."""
    values, classes = read_raster(scene), read_raster(labels)[0]
    image = write_raster(folder / "scene.tif", values, **PLACE)
    drawn = np.column_stack(np.unravel_index(draw(classes, samples), classes.shape))
    points = shapely.to_wkb(shapely.points(500_000.5 + drawn[:, 1], 5_199_999.5 - drawn[:, 0]))
    write(
        vectors := str(folder / "samples.shp"),
        points,
        [classes[*drawn.T].astype("int32")],
        ["class"],
        geometry_type="Point",
        crs=PLACE["crs"],
    )
    textures = [folder / f"texture{band}.tif" for band in range(len(values))]
    total = sum(
        otb_texture(image, b + 1, 7, 8, np.percentile(values[b], [2, 98]), out, threads)
        for b, out in enumerate(textures)
    )
    stack, statistics, model, mapped = (
        folder / name for name in ("stack.tif", "statistics.xml", "model.txt", "map.tif")
    )
    features = [f"f{index}" for index in range(9 * len(values))]
    svm = {
        "classifier": "libsvm",
        "classifier_libsvm_k": "rbf",
        "classifier_libsvm_c": cost,
        "classifier_libsvm_gamma": 1 / len(features),
    }
    total += otb("ConcatenateImages", threads, il=[image, *textures], out=stack)
    total += otb("ComputeImagesStatistics", threads, il=stack, out_xml=statistics)
    total += otb(
        "SampleExtraction",
        threads,
        **{"in": stack},
        vec=vectors,
        field="class",
        outfield="prefix",
        outfield_prefix_name="f",
    )
    total += otb(
        "TrainVectorClassifier",
        threads,
        io_vd=vectors,
        io_stats=statistics,
        io_out=model,
        cfield="class",
        feat=features,
        **svm,
    )
    total += otb("ImageClassifier", threads, **{"in": stack}, imstat=statistics, model=model, out=mapped)
    return total, read_raster(mapped)[0]


def otb_mean_shift(scene, folder, threads, radius, bandwidth, least):
    """Gives the seconds and the segments."""
    image, out = write_raster(folder / "scene.tif", read_raster(scene), **PLACE), folder / "otb-segments.tif"
    options = {
        "spatialr": radius,
        "ranger": bandwidth,
        "minsize": least,
        "mode": "raster",
        "mode_raster_out": [out, "uint32"],
    }
    return otb("LargeScaleMeanShift", threads, **{"in": image}, **options), read_raster(out)[0]
