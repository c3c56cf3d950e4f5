"""Opens the report in Chromium, which can reach no host, and prints what it finds there."""

import json
import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

with sync_playwright() as playwright:
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline).new_page(offline=True)
    address, requests, complaints = Path("ckb-report.html").resolve().as_uri(), [], []
    page.on("request", lambda request: request.url.startswith((address, "data:")) or requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(str(what)))
    page.goto(address)
    orders = []
    for _ in range(2):
        page.get_by_role("button", name="alpha").click()
        orders.append(page.locator("#sweep tbody td:first-child").all_inner_texts())
    seen = {
        "title": page.title(),
        "requests": requests,
        "complaints": complaints,
        "markup": page.locator("b, i, u, s").count(),
        "cell": page.locator("#stage-table td").inner_text(),
        "function": page.locator("#stage-score code").inner_text().splitlines()[1],
        "images": page.evaluate("[...document.images].map(image => image.naturalWidth)"),
        "colours": page.evaluate(
            "new Set([...document.querySelectorAll('rect')].map(box => getComputedStyle(box).fill)).size"
        ),
        "dots": [chart.locator("circle").count() for chart in page.locator(".chart").all()],
        "sorted": orders,
    }
    print(json.dumps(seen))
