"""Any model as a bond graph, in Graphviz's DOT or as SVG."""

import shutil
import subprocess
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from jaxbg.bondgraph import TF, BondGraph, C, One, Zero
from jaxbg.bondgraph.elements import Load, Store, label
from jaxbg.errors import ComputationError, InputError
from jaxbg.files import PathLike, write_text
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.notation import Side
from jaxbg.network.scheme import Step, scheme_of
from jaxbg.solve.program import Program

ENDINGS = (".dot", ".gv", ".svg")
_LAYOUT_SECONDS = 120
_MOST_SPRUNG = 800  # nodes
_COLOURS = {
    "store": "#1f5fa8",
    "membrane": "#8a3ffc",
    "load": "#b3261e",
    "junction": "black",
    "TF": "#1b7f4b",
}
_KINDS = {"mass_action": "Re", "ghk": "Re_GHK", "linear": "R", "source": "Sf"}


def write_diagram(model: BaseModel | BondGraph, path: PathLike) -> None:
    """Write .dot, or .svg, for which Graphviz must be installed."""
    ending = Path(path).suffix.lower()
    if ending not in ENDINGS:
        raise InputError(f"Cannot tell the format of the diagram {path} from its ending. Use .dot or .svg.")
    text = to_dot(model)
    write_text(path, _svg(text) if ending == ".svg" else text)


def to_dot(model: BaseModel | BondGraph) -> str:
    """A `BondGraph` is drawn as it was written, and a `Model` with a box for each of its components."""
    if isinstance(model, BondGraph):
        return _graph_drawing(model).dot(model.name)
    if not isinstance(model, Model):
        raise InputError(
            f"{getattr(model, 'name', model)} is given as equations, with no species and reactions, so it "
            "cannot be drawn as a bond graph."
        )
    return _ModelDrawing(model).dot(model.name)


class _Drawing:
    def __init__(self) -> None:
        self.boxes: dict[str, list[str]] = defaultdict(list)  # "" holds what is in no box
        self.bonds: list[str] = []
        self.count, self.joins_boxes = 0, False

    def node(self, box: str, text: str, kind: str) -> str:
        self.count += 1
        self.boxes[box].append(f'n{self.count} [label={_quoted(text)}, fontcolor="{_COLOURS[kind]}"]')
        return f"n{self.count}"

    def bond(self, tail: str, head: str, signal: str | None = None) -> None:
        """A `signal` carries no power. Its text may be empty."""
        style = "" if signal is None else f" [style=dashed, arrowhead=vee, label={_quoted(signal)}]"
        self.bonds.append(f"{tail} -> {head}{style}")

    def dot(self, title: str) -> str:
        # Springs show cycles as rings, but are slow on large graphs and let boxes that are joined overlap.
        by_springs = self.count <= _MOST_SPRUNG and not self.joins_boxes
        layout = 'layout=neato, overlap=false, sep="+4"' if by_springs else "rankdir=LR, ranksep=0.3"
        lines = [
            f'graph [{layout}, pack=30, packmode="graph", fontname=Helvetica]',
            "node [shape=plaintext, fontname=Helvetica, fontsize=12, margin=0.03, width=0.2, height=0.2]",
            'edge [len=0.75, arrowhead=lvee, color="#444444", fontname=Helvetica, fontsize=10]',
            *self.boxes.get("", ()),
        ]
        for number, (box, nodes) in enumerate(item for item in self.boxes.items() if item[0]):
            header = f'graph [label={_quoted(box)}, labeljust=l, fontsize=18, style=rounded, color="#999999"]'
            lines += [f"subgraph cluster_{number} {{", *(f"  {line}" for line in (header, *nodes)), "}"]
        return "\n  ".join([f"digraph {_quoted(title)} {{", *lines, *self.bonds]) + "\n}\n"


def _graph_drawing(graph: BondGraph) -> _Drawing:
    drawing, wiring, nodes = _Drawing(), graph.wiring, {}
    for name, element in wiring.elements.items():
        text, kind = label(element), "load" if isinstance(element, Load) else "junction"
        if isinstance(element, Store):
            kind = "membrane" if isinstance(element, C) else "store"
        elif isinstance(element, Zero | One):
            text = text[0]
        elif isinstance(element, TF):
            text, kind = f"TF:{element.ratio:.4g}" if element.z is None else f"TF:{element.z:.4g}F", "TF"
        box = name.partition(".")[0] if "." in name else ""
        nodes[name] = drawing.node(box, text.replace(f":{box}.", ":", 1), kind)
        if isinstance(element, Store) and len(wiring.attached[name]) > 1:
            store, nodes[name] = nodes[name], drawing.node(box, "0", "junction")
            drawing.bond(nodes[name], store)
    drawing.joins_boxes = len(drawing.boxes) > 1
    for bond in wiring.bonds:
        drawing.bond(nodes[bond.tail], nodes[bond.head], "" if bond.modulates else None)
    return drawing


class _ModelDrawing(_Drawing):
    """A channel is drawn as its gates. A store that is drawn more than once is in brackets."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.scheme = scheme_of(model.structure, lump=True)
        steps = self.scheme.steps
        charges = Program([value_symbols(model.structure)], [[s.zf for s in steps], [s.zr for s in steps]])
        self.junctions: dict[tuple[str, str], str] = {}
        self.users: dict[str, set[str]] = defaultdict(set)
        sizes = Counter(step.component for step in steps)
        boxes = [step.component if step.owner or sizes[step.component] > 1 else "" for step in steps]
        rows = list(zip(steps, boxes, *charges(np.asarray(model.values)), strict=True))
        for step, box, zf, zr in rows:
            for name in dict(step.forward + step.reverse):
                self.users[name].add(box)
            if zf or zr:
                self.users[""].add(step.name)
        for row in rows:
            self._step(*row)
        for name in (*self.scheme.pools, *([""] if model.structure.has_membrane else [])):
            if name not in self.users:
                self._store("", name)

    def _store(self, box: str, name: str) -> str:
        """The membrane's name is empty."""
        text = "C:membrane"
        if name:
            text = f"{'Se' if self.scheme.pools[name].chemostat else 'Ce'}:{name.removeprefix(f'{box}.')}"
        shown = f"[{text}]" if len(self.users.get(name, ())) > 1 else text
        return self.node(box, shown, "store" if name else "membrane")

    def _junction(self, box: str, name: str) -> str:
        if (box, name) not in self.junctions:
            self.junctions[box, name] = self.node(box, "0", "junction")
            self.bond(self.junctions[box, name], self._store(box, name))
        return self.junctions[box, name]

    def _step(self, step: Step, box: str, zf: float, zr: float) -> None:
        text = f"{_KINDS[step.law]}:{step.name.removeprefix(f'{box}.')}"
        load = centre = self.node(box, text, "load")
        # The membrane is drawn again for each reaction, or its bonds would cross everything.
        self.junctions.pop((box, ""), None)
        is_one_port = step.law in ("linear", "source")
        if is_one_port:
            centre = self.node(box, "1", "junction")
            self.bond(*((centre, load) if step.law == "linear" else (load, centre)))
        for side, z, is_forward in ((step.forward, zf, True), (step.reverse, zr, False)):
            self._side(box, centre, side, z, is_forward, gathers=not is_one_port)
        for states, copies in step.gating:
            for state in states:
                power = f"^{copies}" if copies > 1 else ""
                self.bond(self._junction(box, state), load, signal=power)

    def _side(self, box: str, centre: str, side: Side, z: float, is_forward: bool, gathers: bool) -> None:
        def bond(outer: str, inner: str) -> None:
            self.bond(*((outer, inner) if is_forward else (inner, outer)))

        terms = [(name, None if count == 1 else f"TF:{float(count):g}") for name, count in side]
        terms += [("", f"TF:{z:.3g}F")] if z else []
        if gathers and len(terms) > 1:
            reaction, centre = centre, self.node(box, "1", "junction")
            bond(centre, reaction)
        for name, transformer in terms:
            outer = self._junction(box, name)
            if transformer:
                store, outer = outer, self.node(box, transformer, "TF")
                bond(store, outer)
            bond(outer, centre)


def _quoted(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return '"' + printable.replace("&", "&amp;").replace("\\", "\\\\").replace('"', '\\"') + '"'


def _svg(text: str) -> str:
    program = shutil.which("dot")
    if program is None:
        raise InputError(
            "Laying out an SVG needs Graphviz, whose program `dot` was not found. Install it (apt install "
            "graphviz, brew install graphviz, or https://graphviz.org/download), or write a .dot file "
            "instead."
        )
    try:
        done = subprocess.run(
            [program, "-Tsvg"], input=text, capture_output=True, encoding="utf-8", timeout=_LAYOUT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ComputationError(f"Graphviz did not finish: {error}. Write a .dot file instead.") from error
    if done.returncode:
        raise ComputationError(f"Graphviz failed: {done.stderr.strip()[:500]}. Write a .dot file instead.")
    return done.stdout
