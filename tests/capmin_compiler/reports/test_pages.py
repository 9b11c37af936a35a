"""The pages, in a real browser."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.builders import save, small_cnn
from tests.capmin_compiler.training.test_training import exported_resnet18
from tests.conftest import needs_program

pytestmark = needs_program("chromium")

HOSTILE = [
    "<script>document.title='ran'</script>",
    '"><img src=x onerror=alert(1)>',
    "=1+1 $\\frac$ {{7*7}}\n\x1b[2J",
]


@pytest.fixture(scope="module")
def visit():
    """Loads a file, checks that it has no errors and asks for nothing else, and returns it."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def load(path, images):
            page = browser.new_context(offline=True).new_page()
            url = Path(path).resolve().as_uri()
            trouble = []
            page.on("console", lambda message: trouble.append(message.text))
            page.on("pageerror", lambda error: trouble.append(str(error)))
            page.on("request", lambda request: request.url == url or trouble.append(request.url))
            page.goto(url)
            assert trouble == []
            assert (
                page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
                == [True] * images
            )
            assert page.locator("script").count() == 0
            return page

        yield load
        browser.close()


def test_the_page_of_vgg3(cli, visit, demo):
    cli.ok("compile", demo[0], "-o", "m.onnx", "--sigma", 0.05)
    cli.ok("inspect", "m.onnx", "--html", "m.html", "--data", demo[1], "--limit", 64)
    page = visit("m.html", 3)
    assert (page.locator(".analog").count(), page.locator(".digital").count()) == (3, 3)
    assert "activations flipped" in page.inner_text("body")


def test_the_page_of_resnet18(cli, visit):
    save(exported_resnet18()[1], "m.onnx")
    cli.ok("inspect", "m.onnx", "--html", "m.html")
    assert visit("m.html", 20).locator(".analog").count() == 20


def test_names_stay_text_in_both_pages_and_out_of_the_csv(cli, visit):
    save(small_cnn(HOSTILE), "<b>.onnx")
    cli.ok("inspect", "<b>.onnx", "--html", "m.html")
    text = visit("m.html", 3).inner_text("body")
    assert all(name.split("\n")[0] in text for name in [*HOSTILE, "<b>.onnx"])
    cli.ok(
        "sweep",
        "<b>.onnx",
        "--data",
        "data.npz",
        "--out",
        "s",
        "--levels",
        "14",
        "--merges",
        "2",
        "--charge-cycles",
        "6.5",
    )
    text = visit("s/report.html", 6).inner_text("body")
    assert all(
        words in text for words in ("Sweep of <b>.onnx", "the paper's figures", "not counted")
    )
    assert "=1+1" not in Path("s/results.csv").read_text()
