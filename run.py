"""Run a command in the project's own environment, which is set up in .venv on first use.

python run.py jaxbg simulate
python run.py pytest
python run.py python -m benchmarks beat
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TOOLS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
EXTRA_FOR_ENDING = {".cellml": "[cellml]", ".mmt": "[cellml]", ".abf": "[abf]"}


def extra_for(command: list[str]) -> str:
    if "benchmarks" in command and command[0] == "python":
        return "[benchmarks]"
    if command[0] in ("pytest", "ruff", "mypy"):
        return "[dev]"
    endings = (Path(word).suffix.lower() for word in command)
    return next((EXTRA_FOR_ENDING[ending] for ending in endings if ending in EXTRA_FOR_ENDING), "")


def set_up(extra: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extra}".encode()).hexdigest()
    stamp = TOOLS.parent / f"installed-{wanted[:16]}"
    if stamp.exists():
        return
    print("Installing jaxbg and what it needs into .venv. This happens once.", file=sys.stderr)
    if not any(TOOLS.glob("pip*")):
        venv.create(TOOLS.parent, with_pip=True)
    install = [str(TOOLS / "python"), "-m", "pip", "install", "--quiet", "--editable", f".{extra}"]
    if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed. Mend what pip reports above, and run this again.")
    stamp.touch()


def main(command: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxbg needs Python 3.11 or later.")
    if not command:
        sys.exit(__doc__)
    set_up(extra_for(command))
    path = os.pathsep.join([str(TOOLS), os.environ.get("PATH", "")])
    return subprocess.call([str(TOOLS / command[0]), *command[1:]], env=os.environ | {"PATH": path})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
