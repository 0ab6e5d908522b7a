"""Runs one benchmark: a module of this package whose `run(options)` returns a dict with `ratios`."""

import argparse
import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# The benchmarks that compare single cores. XLA sizes its thread pools on import, so pin before that.
ONE_CORE = ("beat", "gradient", "steady", "fit", "scale", "cellml")
NAMES = (*ONE_CORE, "batch")


@contextlib.contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """Peers and their compilers write to standard output, which must hold the result alone."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="jaxbg beside its peers.")
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("folder", nargs="?", type=Path, help="the CellML files (cellml), or the data (fit)")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument("--out", type=Path, help="write figures here")
    options = parser.parse_args()
    if options.name in ONE_CORE and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    from jaxbg.cli.output import print_json, print_table
    from jaxbg.errors import InputError, JaxbgError

    try:
        with _chatter_to_stderr():
            result = importlib.import_module(f"benchmarks.{options.name}").run(options)
    except JaxbgError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    if options.json:
        print_json(result)
        return 0
    for title, part in result.items():
        if isinstance(part, dict):
            print_table(title, ["name", "value"], part.items())
        elif isinstance(part, list) and part and isinstance(part[0], dict):
            print_table(title, list(part[0]), [list(row.values()) for row in part])
        else:
            print(f"{title}: {part}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
