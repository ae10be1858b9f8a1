"""Today's manual prints what it shows, and the programs of every release's manual still run."""

import json
import re
import shutil

import pytest
from oracles import PAGES, ROOT

import bnbcp_ppl as bnbcp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# A block of code, and its output if the next block is one of text.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:(?:(?!^```).)*^```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")
# Another processor rounds otherwise, so its search or chain takes another way. These figures tell
# of that way, and are held to a factor of three.
OF_THE_RUN = re.compile(r"after \S+ steps|(?<=True) +[\d.]+ +[\d.]+$|^poisson .*", re.M)
FEW_DRAWS = {
    "gibbs": {"num_warmup": 10, "num_samples": 30},
    "nuts": {"num_warmup": 3, "num_samples": 4},
}
PRINTED_UNSHOWN = {
    "README.md": [r"predictions\? Yes", "R-hat", r"loading +low +high"],
    "data.md": ["2024-03-18/2024-03-24", r"Riga +milk +2024-03-25/2024-03-31 +6"],
    "format.md": [r"'weights' \(component: 2\)", r"'factor_item' \(item: 10\)"],
}


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def assert_prints(printed, shown):
    """The same words, and numbers within 5% or two units of their last digit."""
    ours, theirs = (NUMBER.split(text) for text in (printed, shown))
    assert [x.split() for x in ours[::2]] == [x.split() for x in theirs[::2]], printed
    spans = [range(*each.span()) for each in OF_THE_RUN.finditer(shown)]
    for found, right in zip(ours[1::2], NUMBER.finditer(shown), strict=True):
        x, y = (float(text.replace(",", "")) for text in (found, right[0]))
        decimals = len(right[0].partition(".")[2])
        if any(right.start() in span for span in spans):
            assert 1 / 3 < x / y < 3, printed
        else:
            assert x == pytest.approx(y, rel=0.05, abs=2.01 * 10**-decimals * bool(decimals)), (
                printed
            )


@pytest.mark.parametrize(
    "printed",
    [
        "rank 4, 0.48 after 350 steps",
        "rank 3, 0.53 after 350 steps",
        "rank 3, nan after 350 steps",
        "rank 3, 0.48 after 3,500 steps",
        "rank 3, -0.48 after 350 steps",
        "",
    ],
)
def test_another_output_is_told_from_the_one_shown(printed):
    assert_prints("rank 3,  0.49 after 410 steps\n", shown := "rank 3, 0.48 after 350 steps")
    with pytest.raises(AssertionError):
        assert_prints(printed, shown)


@pytest.fixture
def names(tmp_path, monkeypatch):
    """The globals of a program, which runs in a folder of its own."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    return {"__name__": "manual"}


def shorten_chains(monkeypatch, fit=bnbcp.fit):
    def shortened(*args, **options):
        method = args[2] if len(args) > 2 else options.get("method")
        return fit(*args, **options | FEW_DRAWS.get(method, {}))

    monkeypatch.setattr(bnbcp, "fit", shortened)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_a_page_prints_what_it_shows(page, names, capsys, monkeypatch):
    unshown, left = "", blocks(page)
    while left:
        if not any(shown for _, shown in left):
            shorten_chains(monkeypatch)
        code, shown = left.pop(0)
        exec(code, names)
        if shown:
            assert_prints(capsys.readouterr().out, shown)
        else:
            unshown += capsys.readouterr().out
    assert bool(unshown) == (page.name in PRINTED_UNSHOWN), unshown
    for pattern in PRINTED_UNSHOWN.get(page.name, ()):
        assert re.search(pattern, unshown), unshown
    assert not re.search(r"\bnan\b", unshown, re.I), unshown


def released_programs():
    """Each once, however many releases have it, unless it is still today's."""
    found = {"\n".join(code for code, _ in blocks(page)).strip(): None for page in PAGES}
    for path in sorted((ROOT / "tests" / "released").glob("*/manual.json")):
        for page, lines in json.loads(path.read_text(encoding="utf-8")).items():
            found.setdefault("\n".join(lines), f"{path.parent.name}-{page}")
    return [pytest.param(code, id=name) for code, name in found.items() if name]


@pytest.mark.slow
@pytest.mark.parametrize("code", released_programs())
def test_a_released_program_runs(code, names, monkeypatch):
    shorten_chains(monkeypatch)
    # The changelog's step, for a program that counts on the paper's likelihood.
    named = '"poisson": bnbcp.fit(train, 5, likelihood="poisson")'
    exec(code.replace('"poisson": bnbcp.fit(train, 5)', named), names)
    assert len(names) > 2
