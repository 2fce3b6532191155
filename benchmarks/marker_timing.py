"""How well the console maps a browser's clock to LSL's, in real Chromium. See docs/console.md.

The truth is the system's wall clock, which both sides can read and the mapping never uses.
"""

import argparse
import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

import numpy as np
from playwright.sync_api import sync_playwright

from cogmeter.process.liblsl import local_clock, lsl_on_this_machine

CHROMIUM_ARGUMENTS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    "--mute-audio",
)

MEASURE = """async (count) => {
  const { api } = await import("/static/lib/api.js");
  const { Clock } = await import("/static/lib/clock.js");
  const { Player } = await import("/static/audio/player.js");
  const { clickPlan } = await import("/static/audio/plans.js");
  const clock = await new Clock(async () => (await api.get("/api/clock")).t).start();

  // Date.now() counts whole milliseconds, so catch it as it turns over, undisturbed.
  function bothClocks() {
    for (;;) {
      const [beforeMs, wasMs] = [performance.now(), Date.now()];
      const [unixMs, afterMs] = [Date.now(), performance.now()];
      if (unixMs > wasMs && afterMs - beforeMs < 0.25) {
        return { unixS: unixMs / 1000, mappedS: clock.toLslS((beforeMs + afterMs) / 2) };
      }
    }
  }

  const rows = [];
  const plan = clickPlan({ trains: count, intervalS: 0.5, jitterS: 0.05, leadS: 1 });
  await new Player().play(plan, ({ atS }, performanceMs) => {
    const markerS = clock.toLslS(performanceMs);
    rows.push({ ...bothClocks(), boundS: clock.uncertaintyS, atS, markerS });
  });
  return rows.slice(0, count);
}"""


@contextlib.contextmanager
def demo_console() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        broker = f"embedded:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "cogmeter", "demo", "--mqtt", broker, "--http", "127.0.0.1:0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
    ) as demo:
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in demo.stdout or ())
            if (found := next(filter(None, addresses), None)) is None:
                sys.exit("The demo did not start. Run `cogmeter demo` to see why.")
            yield found[0]
        finally:
            demo.terminate()
            demo.communicate()


def lsl_minus_unix_s() -> float:
    readings = [(time.time(), local_clock(), time.time()) for _ in range(1000)]
    before_s, lsl_s, after_s = min(readings, key=lambda x: x[2] - x[0])
    return lsl_s - (before_s + after_s) / 2


def table_row(name: str, values_s: Sequence[float]) -> str:
    sizes_ms = np.abs(values_s) * 1000
    figures = np.median(sizes_ms), np.percentile(sizes_ms, 95), sizes_ms.max()
    return f"| {name} | {' | '.join(f'{x:.2f}' for x in figures)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=5, help="each maps the clock afresh")
    parser.add_argument("--sounds", type=int, default=20, help="per page, two a second")
    options = parser.parse_args()
    if options.pages < 1 or options.sounds < 2:
        parser.error("give at least 1 page and 2 sounds")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        parser.error("Chromium is not on the PATH. Install it.")
    errors_s: list[float] = []
    bounds_s: list[float] = []
    spacing_s: list[float] = []
    with lsl_on_this_machine(), demo_console() as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=CHROMIUM_ARGUMENTS)
        for _ in range(options.pages):
            with browser.new_page() as page:
                page.goto(f"{url}/#/stimuli")
                page.get_by_role("heading", name="Stimuli").click()  # Sound needs a gesture.
                rows = page.evaluate(MEASURE, options.sounds)
            offset_s = lsl_minus_unix_s()
            errors_s += [row["mappedS"] - (row["unixS"] + offset_s) for row in rows]
            bounds_s += [row["boundS"] for row in rows]
            spacing_s += list(np.diff([row["markerS"] - row["atS"] for row in rows]))
        print(f"Chromium {browser.version}, {os.cpu_count()} cores, {len(errors_s)} sounds\n")
        browser.close()
    print("| Milliseconds | Median | 95th percentile | Worst |\n|---|---|---|---|")
    print(table_row("Error of the clock's mapping", errors_s))
    print(table_row("The page's own bound on that error", bounds_s))
    print(table_row("Error in the spacing of markers", spacing_s))


if __name__ == "__main__":
    main()
