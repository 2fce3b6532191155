"""Retakes the manual's pictures, by following the guides in real time.

It needs the `test` extra and Chromium, and takes about ten minutes. Look at each picture after it.

python docs/take_pictures.py [GUIDE ...]
"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))

from support.browser import ARGUMENTS, PROGRAMS  # noqa: E402
from support.guides import Guide, press, until_printed  # noqa: E402

PATIENCE_MS = 240_000


def save(png, name):
    """A palette makes the file about a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(DOCS / name, optimize=True)


def visit(page, url, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.goto(url)


def adaptive_console(guide, page):
    until_printed(guide.start(), "Console")
    guide.start().until_logged("Panel at")
    visit(page, guide.addresses[0], 1100, 492)
    page.get_by_text("Right on 2 of").wait_for()
    page.wait_for_timeout(13_000)  # Until the load has followed the next phase.
    save(page.screenshot(), "guides/panel-advice.png")
    page.get_by_text("Full detail").wait_for()
    page.get_by_text("Essentials only").wait_for()
    save(page.screenshot(), "guides/panel-essentials.png")


def workload_study(guide, page):
    demo = guide.start()
    until_printed(demo, "Console")
    visit(page, guide.addresses[0], 1200, 592)
    page.get_by_text("Right on 8 of").first.wait_for()
    page.wait_for_timeout(13_000)  # Until the load has followed the next block.
    save(page.screenshot(), "console.png")

    press(guide, page, "Start recording")
    for condition in "easy", "hard":
        page.get_by_label("Marker", exact=True).fill(condition)
        press(guide, page, "Mark")
        page.wait_for_timeout(30_000)
    press(guide, page, "Stop recording")
    press(guide, page, "Make the report")
    page.get_by_text("Open the report").wait_for()
    save(page.locator(".lead.recording").screenshot(), "guides/recording.png")
    demo.process.terminate()

    guide.start().finish()
    guide.run()
    visit(page, (guide.folder / "study" / "report.html").as_uri(), 1000, 900)
    save(page.screenshot(), "guides/report.png")


def home_monitoring(guide, page):
    until_printed(guide.start(), "Trend")
    visit(page, guide.addresses[0], 900, 760)
    page.get_by_text("The headset is ready.").wait_for()
    page.get_by_text("The last sitting was").wait_for()
    save(page.screenshot(), "guides/home.png")
    press(guide, page, "Start")
    page.get_by_text("Count the high beeps").wait_for()
    page.wait_for_timeout(25_000)  # Until the bar has moved.
    save(page.screenshot(), "guides/routine.png")
    page.get_by_text("All done").wait_for()
    visit(page, guide.addresses[1], 1200, 820)
    page.locator(".plot .note").first.wait_for(state="attached")
    save(page.screenshot(), "guides/trend.png")


def main():
    guides = {
        "adaptive-console": adaptive_console,
        "workload-study": workload_study,
        "home-monitoring": home_monitoring,
    }
    if unknown := set(sys.argv[1:]) - set(guides):
        sys.exit(f"There is no guide {unknown.pop()}. Name any of {', '.join(guides)}, or none.")
    program = next(filter(None, map(shutil.which, PROGRAMS)), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=ARGUMENTS)
        for name in sys.argv[1:] or guides:
            with tempfile.TemporaryDirectory() as folder, Guide(name, Path(folder)) as guide:
                page = guide.enter_context(browser.new_page())
                page.set_default_timeout(PATIENCE_MS)
                guides[name](guide, page)


if __name__ == "__main__":
    main()
