"""CellML imports. Each file is found and read here, and libCellML only joins the models."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from jaxbg.errors import InputError, import_extra
from jaxbg.io.foreign.document import MAX_BYTES
from jaxbg.io.safe_xml import read_xml

MAX_IMPORTS = 1000  # counting a file each time that it is imported


def flatten(path: Path) -> str:
    """The model and all that it imports, as one CellML 2.0 document."""
    libcellml = import_extra("libcellml", "cellml")
    models: list[Any] = []  # an import does not keep its model alive
    importer = libcellml.Importer(False)
    flat = importer.flattenModel(_load(libcellml, (path,), models))
    if flat is None:
        reason = importer.issue(0).description() if importer.issueCount() else "They cannot be joined."
        raise InputError(f"{path}, with its imports: {reason}")
    flat.fixVariableInterfaces()
    return libcellml.Printer().printModel(flat)


def _load(libcellml: Any, chain: tuple[Path, ...], models: list[Any]) -> Any:
    """The last file in `chain`, with its imports resolved. Those before it import it."""
    path = chain[-1]
    if len(models) >= MAX_IMPORTS:
        raise InputError(f"{chain[0]} makes more than {MAX_IMPORTS} imports. Flatten it with another tool.")
    parser = libcellml.Parser(False)
    model = parser.parseModel(read_xml(path, MAX_BYTES))
    if parser.errorCount():
        raise InputError(f"{path}: {parser.error(0).description()}")
    models.append(model)
    units = [model.units(index) for index in range(model.unitsCount())]
    for kind, entities in (("units", units), ("component", _components(model))):
        for entity in (entity for entity in entities if entity.isImport()):
            source, wanted = entity.importSource(), entity.importReference()
            if not source.hasModel():
                source.setModel(_load(libcellml, (*chain, _locate(chain, source.url())), models))
            has = source.model().hasUnits if kind == "units" else source.model().containsComponent
            if not has(wanted):
                raise InputError(f"{path} imports the {kind} {wanted!r}, which {source.url()} does not have.")
    return model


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
