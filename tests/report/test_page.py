from jaxbg.report.fit_sections import Section
from jaxbg.report.page import write_report


def test_names_stay_text(tmp_path):
    name = '"><script>x</script>{{ 6 * 7 }}'
    section = Section("part", name, name, None, (name, "b"), [(name, "=1+1")])
    page = write_report(tmp_path, name, [name], [section]).read_text(encoding="utf-8")
    assert "<script" not in page
    assert page.count("&lt;script&gt;x&lt;/script&gt;{{ 6 * 7 }}") == 8
    assert "'=1+1" in (tmp_path / "part.csv").read_text()
