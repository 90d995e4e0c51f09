import re
import shutil
from xml.etree import ElementTree

import matplotlib
import pytest

from thundertok.analysis import compare, fertility_figure, figures, render_report

SVG = "{http://www.w3.org/2000/svg}"
NAME = "_<i>&amp;</svg>$\\x$ 한"


@pytest.fixture(scope="module")
def comparison(trained, corpus, write_corpus, write_tokenizer, hostile):
    attack = write_corpus({"text": " ".join(hostile), "source": source} for source in hostile)
    tokenizers = {folder.name: folder for folder in trained}
    tokenizers[NAME] = write_tokenizer("hostile", [" Cookie policy", *hostile, *"<>/!-"])
    unspaced = write_corpus([{"text": "人人生而自由"}])
    return compare(tokenizers, {"plain": corpus, "</title><b>": attack, "zh": unspaced})


@pytest.fixture(scope="module")
def page(comparison, tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(render_report(comparison), encoding="utf-8")
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(offline=True)
        troubles = []
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: troubles.append(message.text))
        page.on("request", lambda request: request.url == path.as_uri() or troubles.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#matches table")
        yield page
        browser.close()
    assert troubles == []


def search(page, text, kind="all"):
    """The tokens found in each vocabulary."""
    page.fill("#query", text)
    page.select_option("#filter", kind)
    return [column.locator(".token").all_text_contents() for column in page.locator("#matches > div").all()]


def drawn(root, style):
    """The corners of each path whose style has this pattern."""
    paths = [path for path in root.iter(f"{SVG}path") if re.search(style, path.get("style", ""))]
    return [
        [tuple(map(float, xy)) for xy in re.findall(r"[ML] (\S+) (\S+)", path.get("d"))] for path in paths
    ]


def test_bars_are_a_standalone_svg_in_proportion(comparison):
    root = ElementTree.fromstring(fertility_figure(comparison))
    widths = [bar[1][0] - bar[0][0] for bar in drawn(root, "^fill: #(?!ffffff)")]
    tokens = [measures.tokens for measures in comparison.corpora[0].total.measures.values()]
    assert [width / widths[0] for width in widths[:4]] == pytest.approx(
        [n / tokens[0] for n in tokens], abs=1e-3
    )
    labels = [text.text for text in root.iter(f"{SVG}text")]
    assert NAME in labels
    assert sum("fertility does not apply" in label for label in labels) == 1


def test_a_family_is_one_line_that_falls_with_size(comparison):
    root = ElementTree.fromstring(figures.size_figure(comparison, comparison.corpora[0]))
    lines = [line for line in drawn(root, "stroke-width: 1.5") if len(line) < 3][:3]  # The legend's follow.
    assert list(map(len, lines)) == [2, 1, 1]
    (x_small, y_small), (x_large, y_large) = lines[0]
    assert x_small < x_large
    assert y_small < y_large  # SVG counts downwards.


def test_figures_do_not_depend_on_the_run_or_on_the_users_style(comparison):
    first = figures.size_figure(comparison, comparison.corpora[0])
    with matplotlib.rc_context({"text.usetex": True, "lines.linewidth": 9}):
        assert figures.size_figure(comparison, comparison.corpora[0]) == first
        assert matplotlib.rcParams["lines.linewidth"] == 9
    assert NAME in [text.text for text in ElementTree.fromstring(first).iter(f"{SVG}text")]


def test_page_shows_the_table_and_every_figure(page, comparison):
    tokens = comparison.corpora[0].total.measures["superbpe-500"].tokens
    assert f"{tokens:,}" in page.locator("#corpus-1 tr", has_text="superbpe-500").first.inner_text()
    assert "fewer tokens" in page.locator(".card").first.inner_text()
    assert page.locator("#fertility svg, .rank svg, .size svg").count() == 7
    assert "Fertility does not apply" in page.locator("#corpus-3 .note").first.inner_text()


def test_segmented_sentences_spell_their_text(page, comparison):
    rows = page.locator("#corpus-1 .example").first.locator("td:last-child").all()
    spelled = ["".join(row.locator(".token").all_text_contents()) for row in rows]
    assert spelled == [comparison.corpora[0].examples[0].text] * 4


def test_hostile_text_stays_text(page, hostile):
    shown = page.locator("#corpus-2 .example").first.locator("tr").last.locator(".token").all_text_contents()
    assert shown[::2] == [token.replace("\x1b", "<U+001B>") for token in hostile]
    for token in hostile[:-1]:
        assert search(page, token)[-1] == [token]
    assert page.locator("img, b, i").count() == 0
    assert page.locator("script").count() == 2
    assert page.evaluate("window.hacked") is None


def test_search_finds_tokens_by_text_and_kind(page):
    found = search(page, "OF THE", "phrase")
    assert found[:2] == [[], []]
    assert found[2][0] == " of the"
    assert search(page, "cookie", "unused")[-1] == [" Cookie policy"]
    assert search(page, "</script>", "unused")[-1] == []


def test_tokens_that_the_text_never_uses_are_listed(page):
    assert page.locator(".unused").last.locator(".token").all_text_contents() == [" Cookie policy"]


def test_page_fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
