"""Makes report.png from a report: `python docs/images/report.py report.html`. Needs Chromium."""

import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

EXCERPT = """
section:not(#verdict, #results, #voltage), footer, section h3, section > p, dl,
#results h2, #voltage h2, #voltage figure ~ figure { display: none }
body { padding: 1.25rem }
"""

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

picture = Path(__file__).with_suffix(".png")
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
    page = browser.new_page(viewport={"width": 992, "height": 600}, device_scale_factor=1.5)
    page.goto(Path(sys.argv[1]).resolve().as_uri())
    page.add_style_tag(content=EXCERPT)
    page.screenshot(path=picture, full_page=True)
Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
    picture, optimize=True
)
