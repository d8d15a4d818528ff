"""QGIS styles. A raster's is a .qml file of its name, and a GeoPackage holds its own."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

from tiledclass.io.labels.legend import MapClass

Stops = Sequence[tuple[float, str, str]]  # value, colour and label

CONFIDENCE: Stops = [
    (30, "#781c6d", "contested"),
    (55, "#ed6925", "near a tie"),
    (85, "#faeba0", "likely"),
    (100, "#fffff5", "sure"),
]
UNLIKENESS: Stops = [
    (40, "#fffff5", "like the labels"),
    (100, "#faeba0", "at the threshold"),
    (101, "#ed6925", "beyond it"),
    (200, "#781c6d", "far beyond"),
]


def _raster(kind: str, **attributes: str) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    attributes |= {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, SubElement(SubElement(root, "pipe"), "rasterrenderer", attributes)


def class_style(legend: Sequence[MapClass]) -> Element:
    """QGIS then lists the classes alone, and not the whole palette."""
    root, renderer = _raster("paletted")
    palette = SubElement(renderer, "colorPalette")
    for entry in legend:
        SubElement(palette, "paletteEntry", value=str(entry.code), color=entry.color, label=entry.name, alpha="255")
    return root


def ramp_style(stops: Stops) -> Element:
    """Of the first band."""
    root, renderer = _raster(
        "singlebandpseudocolor", classificationMin=str(stops[0][0]), classificationMax=str(stops[-1][0])
    )
    ramp = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED", clip="0")
    for value, color, label in stops:
        SubElement(ramp, "item", value=str(value), color=color, label=label, alpha="255")
    return root


def object_style(count: int) -> Element:
    """Neighbours have near numbers, so the colours come round again and again."""
    colors, step = ["#e69f00", "#3b7dd8", "#a6d854", "#cc3d6b", "#66d2e0", "#8c564b", "#f2e64b"], max(count / 2000, 1)
    return ramp_style([(1 + step * n, colors[n % 7], "") for n in range(int(count / step) + 1)])


def _symbol(parent: Element, name: str, kind: str, /, **options: str) -> None:
    symbol = SubElement(parent, "symbol", name=name, type=kind, alpha="1")
    layer = SubElement(symbol, "layer", {"class": f"Simple{kind.capitalize()}", "enabled": "1"})
    properties = SubElement(layer, "Option", type="Map")
    for key, value in options.items():
        SubElement(properties, "Option", name=key, value=value, type="QString")


def polygon_style(legend: Sequence[MapClass], outlined: bool) -> Element:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr="class")
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for number, entry in enumerate(legend):
        SubElement(categories, "category", value=str(entry.code), label=entry.name, symbol=str(number), render="true")
        outline = {"outline_color": "0,0,0,90", "outline_width": "0.1", "outline_style": "solid" if outlined else "no"}
        _symbol(symbols, str(number), "fill", color="{},{},{},255".format(*entry.rgb), **outline)
    return root


def outline_style(kind: str, rgb: str, choices: Sequence[str] = ()) -> Element:
    """Hollow, so that the image shows through. With `choices`, the field `class` is filled in from a list."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Fields|Forms")
    symbols = SubElement(SubElement(root, "renderer-v2", type="singleSymbol"), "symbols")
    _symbol(
        symbols, "0", kind, color="0,0,0,0", outline_color=f"{rgb},255", outline_width="0.6", size="4", name="circle"
    )
    if choices:
        widget = SubElement(
            SubElement(SubElement(root, "fieldConfiguration"), "field", name="class"), "editWidget", type="ValueMap"
        )
        entries = SubElement(
            SubElement(SubElement(widget, "config"), "Option", type="Map"), "Option", name="map", type="List"
        )
        for name in choices:
            SubElement(SubElement(entries, "Option", type="Map"), "Option", name=name, value=name, type="QString")
    return root
