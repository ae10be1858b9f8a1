import html
import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from example_fits import AWKWARD, KINDS, awkward, example, large, partly_stable
from oracles import quiet_fit

from bnbcp_ppl import scan_parquet
from bnbcp_ppl.report import write_report
from bnbcp_ppl.report.series import profiles

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")

# The page's policy admits no other script, so a frame around it types the searches.
DRIVER = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<iframe src="report.html" width="%d" height="900"></iframe><script>
onload = () => {
  const page = frames[0].document, box = page.getElementById("search");
  const all = (selector) => [...page.querySelectorAll(selector)];
  const result = {
    labels: all("li > bdi").map((each) => each.textContent),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  };
  result.searches = %s.map((query) => {
    box.value = query;
    box.dispatchEvent(new Event("input"));
    return all("article:not([hidden])").map((card) => Number(card.id.split("-")[1]));
  });
  result.marks = all("mark").map((each) => each.textContent);
  const set = (id, change) => {
    Object.assign(page.getElementById(id), change).dispatchEvent(new Event("input"));
    return all("article:not([hidden])").map((card) => Number(card.id.split("-")[1]));
  };
  set("search", {value: ""});
  set("ranking", {value: "distinctiveness"});
  result.distinctive = all("#component-0 li > bdi")
    .filter((each) => frames[0].getComputedStyle(each.closest("ol")).display !== "none")
    .map((each) => each.textContent);
  result.sorted = set("sort", {value: "stability"});
  result.stable = set("stable", {checked: true});
  result.title = page.title;
  result.foreign = all("img, script:not(body > script)").length;
  result.requests = frames[0].performance.getEntriesByType("resource").length;
  document.querySelector("pre").textContent = JSON.stringify(result);
};
</script>"""


def browse(fit, folder, queries, width=1200, **options):
    write_report(fit, folder / "report.html", **options)
    driver = folder / "driver.html"
    driver.write_text(DRIVER % (width, json.dumps(queries).replace("<", "\\u003c")))
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}", "--dump-dom"),
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    page = subprocess.run(
        [CHROMIUM, *flags, driver.as_uri()], capture_output=True, check=True, timeout=120
    ).stdout.decode()
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_gets_a_whole_page_without_matplotlib(kind, tmp_path, monkeypatch):
    for name in ["matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    fit = example(kind)
    write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<article") == fit.rank
    assert html.escape(fit.diagnose().verdict) in page
    assert not re.search(r"\bnan\b|\binf\b|https?:|src=", page)


def test_a_fit_of_scanned_files_gets_a_page(tmp_path):
    example().tensor.to_frame().drop(columns="week").to_parquet(tmp_path / "rows.parquet")
    fit = quiet_fit(
        scan_parquet(tmp_path / "rows.parquet", ["user", "item"], "count"), 3, num_steps=20
    )
    write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<article") == fit.rank and "<details>" not in page


def test_thinning_a_long_time_mode_keeps_its_peak():
    fit = large(2000, 200)
    line = next(profiles(fit, "day", [3], 0.9, 40))
    assert len(line.times) <= 42
    assert line.times[line.loadings.argmax()] == fit.factors["day"][3].idxmax()


@needs_chromium
def test_labels_stay_text_in_a_narrow_browser(tmp_path):
    queries = ["zurich, hongg", "ZÜRICH, HÖNGG", "東京", "no such label", "</script>"]
    seen = browse(awkward(), tmp_path, queries, width=380, top=11, title="</title>&")
    assert set(AWKWARD[:8]) <= set(seen["labels"])
    assert (seen["title"], seen["foreign"], seen["requests"]) == ("</title>&", 0, 0)
    assert seen["overflow"] == 0
    plain, accented, tokyo, nothing, _ = seen["searches"]
    assert plain and plain == accented and not nothing
    assert tokyo[0] == awkward().factors["item"].loc[AWKWARD[4]].idxmax()
    assert AWKWARD[0] in seen["marks"][0]


@needs_chromium
def test_the_reader_sorts_and_filters_by_stability_and_asks_for_distinctive_labels(tmp_path):
    seen = browse(partly_stable(), tmp_path, [], top=2)
    assert (seen["sorted"], seen["stable"]) == ([0, 2, 1], [0, 2])
    wanted = partly_stable().top_labels(component=0, top=2, by="distinctiveness")
    assert seen["distinctive"] == wanted.query("mode != 'week'").label.tolist()


@pytest.mark.slow
@needs_chromium
def test_search_finds_its_cards_among_200(tmp_path):
    fit = large(2000, 200)
    items = fit.factors["item"]
    first, deep = items[150].nlargest(9).index[[0, 8]]  # the card shows six
    found, both, everything = browse(fit, tmp_path, [deep, f"{first}, {deep}", ""])["searches"]
    assert 150 in found and set(found) <= set(items.columns[items.loc[deep] > 1 / len(items)])
    assert both == [150]
    assert everything == list(range(200))
    assert (tmp_path / "report.html").stat().st_size < 3e6
