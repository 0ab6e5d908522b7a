"""Small CellML and Myokit files for the tests."""

from pathlib import Path

import numpy as np

from jaxbg.io.foreign import load_foreign
from jaxbg.reduce.reduced import reduced

SMALL_CELL = Path(__file__).parent / "data" / "small_cell.mmt"


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def edited_cell(folder, *replacements):
    text = SMALL_CELL.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return written(folder / "cell.mmt", text)


def small_model(folder, equations, **initial):
    """A Myokit model of one component, with time in seconds."""
    starts = "".join(f"c.{name} = {value}\n" for name, value in initial.items())
    text = f"[[model]]\n{starts}\n[c]\nt = 0 in [s] bind time\n{equations}\n"
    return load_foreign(written(folder / "small.mmt", text))


def rates(model, drive=0.0, carried=1.0):
    """Per second, at the start."""
    system = reduced(model.structure)
    expressions = tuple(state.rate for state in system.equations.states)
    numbers = system.evaluate(expressions, model.values, system.start(model.values).y, drive, carried)
    return dict(zip(system.states, np.asarray(numbers).tolist(), strict=True))


def cellml(body, version="2.0"):
    namespace = f"http://www.cellml.org/cellml/{version}#"
    return (
        f'<model name="m" xmlns="{namespace}" xmlns:cellml="{namespace}" '
        f'xmlns:xlink="http://www.w3.org/1999/xlink">\n{body}\n</model>'
    )


def math(*equations):
    inner = "\n".join(f"<apply><eq/>{left}{right}</apply>" for left, right in equations)
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{inner}</math>'


def ci(name):
    return f"<ci>{name}</ci>"


def rate_of(name, time="t"):
    return f"<apply><diff/><bvar>{ci(time)}</bvar>{ci(name)}</apply>"


def apply(operator, *operands):
    return f"<apply><{operator}/>{''.join(operands)}</apply>"
