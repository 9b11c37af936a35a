"""Lays out a model's graph as boxes and edges. A chain of digital nodes becomes one box."""

import textwrap
from dataclasses import dataclass

import networkx as nx

from capmin_compiler.common.text import printable
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.standard import reads

_WIDTH = 166
_LINE = 13
_GAP = 16
_PAGE_WIDTH = 1080
_CHARACTERS = 21


@dataclass
class Box:
    """Represents an input, an output, an analog layer or a chain of digital nodes in the drawing.

    Attributes:
        kind: "port" for an input or output, "analog" or "digital".
        words: The heading, followed by the details.
        layer: The index of the analog layer, if the box shows one.
        x: The left edge, in pixels.
        y: The top edge, in pixels.
        width: The width, in pixels.
    """

    kind: str
    words: list[str]
    layer: int | None = None
    x: int = 0
    y: int = 0
    width: int = _WIDTH

    @property
    def tooltip(self) -> str:
        """Return the box's whole text on one line."""
        return " → ".join(self.words)

    @property
    def lines(self) -> list[str]:
        """Return the heading and the details, wrapped to fit the box."""
        texts = self.words[0], ", ".join(self.words[1:])
        return [line for text in texts for line in textwrap.wrap(printable(text), _CHARACTERS)]

    @property
    def height(self) -> int:
        """Return the height in pixels that the text needs."""
        return _LINE * max(2, len(self.lines)) + 8


@dataclass(frozen=True)
class Drawing:
    """Holds a graph that is laid out and ready to be written as SVG.

    Attributes:
        boxes: The boxes, with their positions.
        edges: The SVG path data of each edge.
        width: The total width, in pixels.
        height: The total height, in pixels.
    """

    boxes: list[Box]
    edges: list[str]
    width: int
    height: int


def _boxes(model: LoweredModel) -> tuple[list[Box], nx.DiGraph]:
    """Return the boxes, not yet positioned, and the graph of data flow between their indices."""
    graph = model.graph()
    flow = nx.DiGraph()
    boxes: list[Box] = []
    owner: dict[str, int] = {}

    def add(box: Box, sources: set[int]) -> int:
        flow.add_node(len(boxes))
        flow.add_edges_from((source, len(boxes)) for source in sorted(sources))
        boxes.append(box)
        return len(boxes) - 1

    for value in graph.inputs:
        owner[value.name] = add(Box("port", [value.name, "input"]), set())
    for node in graph.nodes:
        names = {name for name in reads(node) if name in owner}
        sources = {owner[name] for name in names}
        if layer := graph.layers.get(node.output[0]):
            one_bit = len(layer.readout.values) == 2
            read = "one bit" if one_bit else "clip {}:{}".format(*layer.readout.clip)
            box = Box("analog", [layer.name, f"{layer.tiles} tiles, {read}"], layer.index)
            index = add(box, sources)
        elif (
            len(names) == 1
            and boxes[index := min(sources)].kind == "digital"
            and len(graph.consumers[min(names)]) == 1
        ):
            boxes[index].words.append(node.op_type)
        else:
            index = add(Box("digital", [node.op_type]), sources)
        owner.update(dict.fromkeys(node.output, index))
    for name in graph.outputs:
        add(Box("port", [name, "output"]), {owner[name]} if name in owner else set())
    return boxes, flow


def _edge(start: Box, end: Box) -> str:
    """Return the SVG path data of the edge from one box to another."""
    x = start.x + _WIDTH // 2
    y = start.y + start.height
    to_x = end.x + _WIDTH // 2
    to_y = end.y
    if to_y <= y:  # the edge continues at the top of a later column
        gutter = end.x - _GAP
        return f"M{x} {y}v{_GAP // 2}H{gutter}V{to_y - _GAP // 2}H{to_x}V{to_y}"
    if to_y - y > _GAP and x == to_x:  # a skip connection goes round the boxes in between
        side = start.x + _WIDTH
        return f"M{side} {y - start.height // 2}h{_GAP // 2}V{to_y + end.height // 2}H{side}"
    return f"M{x} {y}V{to_y - _GAP // 2}H{to_x}V{to_y}"


def draw(model: LoweredModel) -> Drawing:
    """Lay out a model's graph from top to bottom, in as many columns as fit on the page."""
    boxes, flow = _boxes(model)
    generations = [sorted(generation) for generation in nx.topological_generations(flow)]
    column_width = max(map(len, generations)) * (_WIDTH + _GAP) + _GAP
    rows = max(5, -(-len(generations) // max(1, _PAGE_WIDTH // column_width)))
    for depth, generation in enumerate(generations):
        above = [] if depth % rows == 0 else generations[depth - 1]
        top = max((boxes[index].y + boxes[index].height for index in above), default=0) + _GAP
        for place, index in enumerate(generation):
            boxes[index].x = depth // rows * column_width + place * (_WIDTH + _GAP) + 1
            boxes[index].y = top
    edges = [_edge(boxes[start], boxes[end]) for start, end in flow.edges]
    return Drawing(
        boxes,
        edges,
        max(b.x for b in boxes) + _WIDTH + _GAP,
        max(b.y + b.height for b in boxes) + _GAP,
    )
