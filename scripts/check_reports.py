"""Opens a run's report and a sweep's in a headless browser, at a phone's width and a desktop's."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from loramuon_cli import ROOT, Engine, Verdicts, argument_parser
from playwright.sync_api import Browser, sync_playwright

MARKUP = "<script>document.title='run'</script><img src=x><b>bold</b> &amp;"
# The texts that reach past the window, or past their figure.
CUT_OFF = """() => [...document.querySelectorAll('h1,h2,p,td,th,dt,dd,svg,text')].filter(item => {
  const box = item.getBoundingClientRect();
  const frame = (item.ownerSVGElement ?? document.documentElement).getBoundingClientRect();
  return box.left < frame.left - 1 || box.right > frame.right + 1 || box.top < frame.top - 1
    || box.bottom > frame.bottom + 1;
}).map(item => item.textContent.slice(0, 40))"""


def make_reports(engine: Engine, folder: Path) -> list[Path]:
    lines = [
        {"prompt": f"{i} {MARKUP} {'x' * 90}", "completion": f"{i % 3}x {MARKUP}"}
        for i in range(60)
    ]
    (folder / "data.jsonl").write_text("\n".join(map(json.dumps, lines)))
    model = ROOT / "tests/fixtures/models/llama"
    engine("finetune", model, folder / "data.jsonl", "--out", folder / "run")
    sweep = {
        "base": "run/config.json",
        "grid": {"optimizer.lr": [0.01, 0.1], "seed": [0, 1], "optimizer.momentum": [0.8, 0.9]},
        "variants": {MARKUP: {"lora.rank": 2}, "rank 4": {"lora.rank": 4}},
        "paired": "optimizer.momentum",
    }
    (folder / "sweep.json").write_text(json.dumps(sweep))
    engine("sweep", folder / "sweep.json", "--out", folder / "sweep")
    return [folder / name / "report.html" for name in ("run", "sweep")]


def check(browser: Browser, report: Path, width: int, verdicts: Verdicts, keep: Path) -> None:
    page = browser.new_page(viewport={"width": width, "height": 800})
    errors: list[str] = []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(report.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(item => item.open = true)")
    name = f"{report.parent.name}-{width}"
    verdicts.report(f"{name}, console", not errors, errors)
    cut_off = page.evaluate(CUT_OFF)
    verdicts.report(f"{name}, nothing cut off", not cut_off, cut_off)
    is_text = MARKUP in page.inner_text("body") and page.locator("script, img, b").count() == 0
    verdicts.report(f"{name}, markup stays text", is_text)
    page.screenshot(path=keep / f"{name}.png", full_page=True)


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--browser", default=shutil.which("chromium"))
    parser.add_argument("--screenshots", type=Path, help="a folder to keep them in")
    arguments = parser.parse_args()
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=arguments.browser)
        for report in make_reports(Engine(arguments.binary, "--device", "cpu"), Path(scratch)):
            for width in (360, 1280):
                check(browser, report, width, verdicts, arguments.screenshots or Path(scratch))
    return int(verdicts.failed)


if __name__ == "__main__":
    sys.exit(main())
