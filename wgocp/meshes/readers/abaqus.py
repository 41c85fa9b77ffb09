"""Abaqus input files, with their sets and surfaces.

meshio knows none of the elements for heat transfer, leaves out the surfaces, and does not place
the instances of an assembly.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy

from wgocp.core.errors import InputError
from wgocp.meshes.readers.blocks import Block, Elements
from wgocp.meshes.readers.sets import Sets, block_of, side_of
from wgocp.tables.text import read_text

_SOLID = re.compile(r"(?:D|DC|Q)?C3D(\d+)")
_PLANE = re.compile(r"(?:DCC?(?:2D|AX)|CG?AX|CP[SE]G?|D?S|STRI|[RM]3D|SFM3D)([3-9])")
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)([23])|B[23]([123])")
_SOLIDS = {
    **dict.fromkeys((4, 10), "tetrahedron"),
    **dict.fromkeys((8, 20), "hexahedron"),
    **{6: "prism", 15: "prism", 5: "pyramid"},
}
_SIDES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0341 1452 2530",
    "pyramid": "0123 041 142 243 340",
}
_GENERATORS = ("NGEN", "NCOPY", "NFILL", "NMAP", "ELGEN", "ELCOPY")
_MAX_INCLUDES = 10  # Within each other.
_MAX_GENERATED = 10**8


class _Keyword(NamedTuple):
    """A keyword with its parameters, all in capitals but for their values, and its rows."""

    name: str
    parameters: dict[str, str]
    rows: list[list[str]]


@dataclass
class _Scope:
    """The nodes, the elements and the sets of one instance, or of the model itself.

    Attributes:
        nodes: The index among all points of each node, by its number.
        elements: That among all elements, likewise.
        sets: The indices in each set, by "NSET" or "ELSET" and by its name in capitals.
    """

    nodes: dict[int, int] = field(default_factory=dict)
    elements: dict[int, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)


def read_abaqus(path: Path) -> Elements:
    """Read the mesh of an input file, and of those that it includes. Not collective."""
    deck = _Deck()
    keyword = None
    try:
        for keyword, instance in _placed(_keywords(path)):
            deck.take(keyword, instance)
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        where = f"Its *{keyword.name}" if keyword else "It"
        raise InputError(f"{where} is not valid, or names what is not defined ({error}).") from None
    return deck.elements()


def _keywords(path: Path, depth: int = 0) -> list[_Keyword]:
    if depth > _MAX_INCLUDES:
        raise InputError("Its files include each other without end.")
    found = [_Keyword("", {}, [])]
    text = re.sub(r"(?m)^(\*[^*\n].*,) *\n(?= *[A-Za-z ]+=)", r"\1", read_text(path).content)
    for line in map(str.strip, text.split("\n")):
        cells = [cell.strip().strip('"') for cell in line.split(",") if cell.strip()]
        if not cells or line.startswith("**"):
            continue
        if not line.startswith("*"):
            found[-1].rows.append(cells)
            continue
        pairs = (cell.partition("=") for cell in cells[1:])
        parameters = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        name = " ".join(cells[0][1:].upper().split())
        if name != "INCLUDE":
            found.append(_Keyword(name, parameters, []))
        if "INPUT" in parameters and name in ("INCLUDE", "NODE", "ELEMENT"):
            first, *others = _keywords(path.parent / parameters["INPUT"], depth + 1)
            found[-1].rows.extend(first.rows)
            found += others
    return found


def _placed(keywords: list[_Keyword]) -> Iterator[tuple[_Keyword, _Keyword | None]]:
    """Yield each keyword with its instance. Those of a part come once for each of its instances."""
    parts: dict[str, list[_Keyword]] = {}
    part = instance = None
    for each in keywords:
        if each.name == "PART":
            part = parts[each.parameters["NAME"].upper()] = []
        elif each.name == "END PART":
            part = None
        elif part is not None:
            part.append(each)
        elif each.name == "INSTANCE":
            instance = each
            yield from ((own, each) for own in parts[each.parameters["PART"].upper()])
        elif each.name == "END INSTANCE":
            instance = None
        else:
            yield each, instance
    if not any(each.name == "INSTANCE" for each in keywords):
        for name, own in parts.items():
            yield from ((each, _Keyword("INSTANCE", {"NAME": name}, [])) for each in own)


class _Deck:
    """The mesh that some keywords have defined so far."""

    def __init__(self) -> None:
        self._points: list[npt.NDArray] = []
        self._blocks: list[Block] = []
        self._scopes: dict[str, _Scope] = {}
        self._named: list[tuple[str, str, list[int], str]] = []  # Kind, name, indices and side.

    def take(self, keyword: _Keyword, instance: _Keyword | None) -> None:
        own = "" if instance is None else instance.parameters["NAME"]
        scope = self._scopes.setdefault(own.upper(), _Scope())
        if keyword.name in _GENERATORS or (keyword.name == "SYSTEM" and keyword.rows):
            raise InputError(
                f"It uses *{keyword.name}. Export the mesh with each node written out."
            )
        match keyword.name:
            case "NODE":
                self._add_set(scope, keyword, "NSET", self._add_nodes(scope, keyword, instance))
            case "ELEMENT":
                self._add_set(scope, keyword, "ELSET", self._add_elements(scope, keyword))
            case "NSET" | "ELSET":
                self._add_set(scope, keyword, keyword.name, self._listed(scope, keyword))
            case "SURFACE":
                is_nodal = keyword.parameters.get("TYPE", "").upper() == "NODE"
                kind = "NSET" if is_nodal else "ELSET"
                for entry, *side in keyword.rows:
                    members = self._members(scope, kind, entry)
                    self._named.append(
                        (kind, keyword.parameters["NAME"], members, "".join(side[:1]))
                    )

    def elements(self) -> Elements:
        sets = Sets(np.reshape(self._points, (-1, 3)), self._blocks)
        for kind, name, members, side in self._named:
            if kind == "NSET":
                sets.add_nodes(name, members)
            else:
                sets.add(name, self._parts(np.array(members, np.int64), side.upper()))
        return sets.elements()

    def _parts(self, members: npt.NDArray, side: str) -> Iterator[Block]:
        for block in self._blocks:
            rows = members[(members >= 0) & (members < len(block.nodes))]
            sides = {f"S{i + 1}": each for i, each in enumerate(_SIDES.get(block.kind, "").split())}
            if side in sides:
                yield side_of(block, rows, sides[side])
            else:
                yield replace(block, nodes=block.nodes[rows])
            members = members - len(block.nodes)

    def _add_nodes(self, scope: _Scope, keyword: _Keyword, instance: _Keyword | None) -> list[int]:
        if keyword.parameters.get("SYSTEM", "R").upper() != "R":
            raise InputError("It has nodes in curved coordinates. Export them as x, y and z.")
        x = np.array([[*row[1:4], "0", "0"][:3] for row in keyword.rows], float).reshape(-1, 3)
        moves = [np.array(row, float) for row in instance.rows] if instance else []
        if moves:
            x[:, : len(moves[0])] += moves[0]
        if len(moves) > 1:
            start, end, (degrees,) = np.split(moves[1], [3, 6])
            turn = np.radians(degrees) * (end - start) / np.linalg.norm(end - start)
            x = start + scipy.spatial.transform.Rotation.from_rotvec(turn).apply(x - start)
        indices = list(range(len(self._points), len(self._points) + len(x)))
        scope.nodes.update(zip((int(row[0]) for row in keyword.rows), indices, strict=True))
        self._points.extend(x)
        return indices

    def _add_elements(self, scope: _Scope, keyword: _Keyword) -> list[int]:
        kind, count = _element(keyword.parameters["TYPE"].upper())
        table = np.array([cell for row in keyword.rows for cell in row], int).reshape(-1, 1 + count)
        used = table[:, [1, -1]] if kind == "line" else table[:, 1:]
        nodes = np.reshape([scope.nodes[number] for number in used.ravel().tolist()], used.shape)
        first = sum(len(block.nodes) for block in self._blocks)
        indices = list(range(first, first + len(table)))
        scope.elements.update(zip(table[:, 0].tolist(), indices, strict=True))
        self._blocks.append(block_of(kind, nodes))
        return indices

    def _add_set(self, scope: _Scope, keyword: _Keyword, kind: str, members: list[int]) -> None:
        if name := keyword.parameters.get(kind):
            scope.sets.setdefault((kind, name.upper()), []).extend(members)
            if "INTERNAL" not in keyword.parameters and not name.startswith("_"):
                self._named.append((kind, name, members, ""))

    def _listed(self, scope: _Scope, keyword: _Keyword) -> list[int]:
        kind = keyword.name
        if "INSTANCE" in keyword.parameters:
            scope = self._scopes[keyword.parameters["INSTANCE"].upper()]
        if kind == "NSET" and "ELSET" in keyword.parameters:
            members = np.array(self._members(scope, "ELSET", keyword.parameters["ELSET"]))
            return [node for part in self._parts(members, "") for node in part.nodes.ravel()]
        if "GENERATE" not in keyword.parameters:
            cells = (cell for row in keyword.rows for cell in row)
            return [each for cell in cells for each in self._members(scope, kind, cell)]
        known = scope.nodes if kind == "NSET" else scope.elements
        runs = ([*map(int, row), 1][:3] for row in keyword.rows)
        ranges = [
            range(first, min(last, first + _MAX_GENERATED) + 1, by) for first, last, by in runs
        ]
        return [known[number] for each in ranges for number in each if number in known]

    def _members(self, scope: _Scope, kind: str, entry: str) -> list[int]:
        """Return what a number or a name stands for, which may follow that of an instance."""
        owner, dot, rest = entry.partition(".")
        if dot and owner.upper() in self._scopes:
            return self._members(self._scopes[owner.upper()], kind, rest)
        if entry.isdecimal():
            return [(scope.nodes if kind == "NSET" else scope.elements)[int(entry)]]
        return scope.sets[kind, entry.upper()]


def _element(name: str) -> tuple[str, int]:
    """Return the kind of a type of element, and the number of its nodes."""
    if (found := _SOLID.match(name)) and int(found[1]) in _SOLIDS:
        return _SOLIDS[int(found[1])], int(found[1])
    if found := _PLANE.match(name):
        return "triangle" if found[1] in "36" else "quadrilateral", int(found[1])
    if found := _LINE.match(name):
        return "line", int(found[1]) if found[1] else 2 + (found[2] == "2")
    raise InputError(f"It has elements of the type {name}, which wgocp does not know.")
