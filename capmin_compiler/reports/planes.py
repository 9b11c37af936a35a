"""Groups the bit planes in a report's tables under the source layers that they compute."""

from collections.abc import Sequence

from capmin_compiler.model.description import LayerDescription


def plane_label(layer: LayerDescription) -> str:
    """Return a bit plane's number, and which planes of the input (x) and weights (w) it takes."""
    return f"plane {layer.plane} (x{layer.input_plane} w{layer.weight_plane})"


def under_sources(layers: Sequence[LayerDescription], rows: list[list[str]]) -> list[list[str]]:
    """Return a table's rows, one for each layer, with the planes indented under their source."""
    headed = set[str]()
    grouped = []
    for layer, row in zip(layers, rows, strict=False):
        if layer.plane is None:
            grouped.append(row)
            continue
        if layer.source not in headed:
            headed.add(layer.source)
            grouped.append([layer.source, *[""] * (len(row) - 1)])
        grouped.append([f"  {plane_label(layer)}", *row[1:]])
    return grouped
