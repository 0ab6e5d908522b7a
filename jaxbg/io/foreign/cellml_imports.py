"""CellML imports. Each file is found and read here, and libCellML only joins the models."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from jaxbg.errors import InputError, import_extra
from jaxbg.io.foreign.document import MAX_BYTES
from jaxbg.io.safe_xml import read_xml

MAX_IMPORTS = 1000  # counting a file each time that it is imported


def flatten(path: Path) -> tuple[str, list[str]]:
    """The model and all that it imports as one CellML 2.0 document, and the text of each file."""
    libcellml = import_extra("libcellml", "cellml")
    texts: list[str] = []
    flat = _flattened(libcellml, (path,), texts)
    flat.fixVariableInterfaces()
    return libcellml.Printer().printModel(flat), texts


def _flattened(libcellml: Any, chain: tuple[Path, ...], texts: list[str]) -> Any:
    """The last file in `chain`; those before it import it.

    Each is flattened by itself, since libCellML loses the connections of a component imported through two.
    """
    path = chain[-1]
    if len(texts) >= MAX_IMPORTS or sum(map(len, texts)) > MAX_BYTES:
        raise InputError(
            f"{chain[0]} is past the limit of {MAX_IMPORTS} imports, or of {MAX_BYTES // 10**6} MB in all."
        )
    texts.append(read_xml(path, MAX_BYTES))
    parser, importer = libcellml.Parser(False), libcellml.Importer(False)
    model = parser.parseModel(texts[-1])
    if parser.errorCount():
        raise InputError(f"{path}: {parser.error(0).description()}")
    if not model.hasImports():
        return model
    units = [model.units(index) for index in range(model.unitsCount())]
    for kind, entities in (("units", units), ("component", _components(model))):
        for entity in (entity for entity in entities if entity.isImport()):
            source, wanted = entity.importSource(), entity.importReference()
            if not source.hasModel():
                imported = _flattened(libcellml, (*chain, _locate(chain, source.url())), texts)
                importer.addModel(imported, str(len(texts)) + source.url())  # which keeps it alive
                source.setModel(imported)
            has = source.model().hasUnits if kind == "units" else source.model().containsComponent
            if not has(wanted):
                raise InputError(f"{path} imports the {kind} {wanted!r}, which {source.url()} does not have.")
    flat = importer.flattenModel(model)
    if flat is None:
        reason = importer.issue(0).description() if importer.issueCount() else "They cannot be joined."
        raise InputError(f"{path}, with its imports: {reason}")
    return flat


def _components(parent: Any) -> list[Any]:
    children = [parent.component(index) for index in range(parent.componentCount())]
    return children + [descendant for child in children for descendant in _components(child)]


def _locate(chain: tuple[Path, ...], address: str) -> Path:
    importer, location = chain[-1], unquote(address).replace("\\", "/")
    # One letter before the colon is a drive. Two slashes name another machine.
    if re.match(r"[a-zA-Z][\w+.-]+:|//", location):
        raise InputError(
            f"{importer} imports {address!r}, but imports resolve to local files only. "
            "Save that file beside this one, and give its relative path in the import."
        )
    target = importer.parent / location
    if not target.is_file():
        raise InputError(f"{importer} imports {address!r}, but there is no file {target}. Put it there.")
    if any(target.samefile(earlier) for earlier in chain):
        circle = " -> ".join(file.name for file in (*chain, target))
        raise InputError(f"{importer}: the imports go round in a circle ({circle}). Remove one of them.")
    return target
