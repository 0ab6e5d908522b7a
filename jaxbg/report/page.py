"""A report as one HTML page that needs no other file, with its tables and figures beside it."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from jaxbg.files import write_csv, write_text
from jaxbg.report.figures import save_figure
from jaxbg.report.fit_sections import Section

_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { line-height: 1.2; }
h2 { margin-top: 2.5rem; font-size: 1.25rem; }
nav ul { columns: 18rem; padding-left: 1.2rem; }
a { color: #005a8e; }
img { max-width: 100%; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.7rem; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd; }
th { border-bottom: 2px solid #888; }
td.short { white-space: nowrap; }
</style>
</head>
<body>
<h1>{{ title }}</h1>
{% for paragraph in introduction %}<p>{{ paragraph }}</p>
{% endfor %}
<nav><ul>
{% for section in sections %}<li><a href="#{{ section.name }}">{{ section.title }}</a></li>
{% endfor %}</ul></nav>
{% for section in sections %}
<section id="{{ section.name }}">
<h2>{{ section.title }}</h2>
<p>{{ section.caption }}</p>
{% if section.name in images %}
<img src="data:image/png;base64,{{ images[section.name] }}" alt="{{ section.title }}">
{% endif %}
{% if section.rows %}
<div class="table"><table>
<thead><tr>{% for column in section.columns %}<th scope="col">{{ column }}</th>{% endfor %}</tr></thead>
<tbody>
{% for row in section.rows %}<tr>
{%- for text in row | map("shown") %}<td{{ ' class="short"' | safe if text | length < 16 }}>{{ text }}</td>
{%- endfor -%}
</tr>
{% endfor %}</tbody>
</table></div>
{% endif %}
</section>
{% endfor %}
</body>
</html>
"""


def write_report(folder: Path, title: str, introduction: Sequence[str], sections: Sequence[Section]) -> Path:
    """Write each section's table as CSV and its figure as PNG and SVG, then the page. Text is escaped."""
    images = {}
    for section in sections:
        if section.columns:
            write_csv(folder / f"{section.name}.csv", pd.DataFrame(section.rows, columns=list(section.columns)))
        if section.figure is not None:
            save_figure(section.figure, folder / f"{section.name}.png")
            # The layout is now known, and working it out again would double the time.
            section.figure.set_layout_engine("none")
            save_figure(section.figure, folder / f"{section.name}.svg")
            images[section.name] = base64.b64encode((folder / f"{section.name}.png").read_bytes()).decode()
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["shown"] = _shown
    page = environment.from_string(_PAGE).render(
        title=title,
        introduction=introduction,
        sections=sections,
        images=images,
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:.6g}"
    return "-" if value is None else str(value)
