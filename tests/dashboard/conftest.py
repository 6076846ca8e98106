import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from equivar import load_study
from equivar_cli.supervisor.stack import Settings, Stack
from equivar_cli.testing.rig import droop_bundle
from tests.dashboard.street import write_street
from tests.grid.conftest import rig

__all__ = ["rig"]

_BROWSERS = "chromium", "chromium-browser", "google-chrome"
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


# Not for the session: while it is open, playwright's event loop shuts out the asyncio tests.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, _BROWSERS)), None)
        if path is None and not Path(playwright.chromium.executable_path).exists():
            pytest.skip("no Chromium on PATH; `playwright install chromium` fetches one")
        expect.set_options(timeout=30_000)
        with playwright.chromium.launch(executable_path=path, args=_OFFLINE) as launched:
            yield launched


@pytest.fixture
def visit(browser):
    """`visit(url)` opens a page. The test fails on a script error or a request to another host.

    It also fails on any error in the console, but for failed requests if `refusals` are expected.
    """
    contexts, errors = [], []

    def open_page(url, *, refusals=False, **options):
        def on_console(message):
            refusal = refusals and message.text.startswith("Failed to load resource")
            if message.type in ("error", "warning") and not refusal:
                errors.append(message.text)

        contexts.append(browser.new_context(**options))
        page, origin = contexts[-1].new_page(), "/".join(url.split("/")[:3])
        page.on("console", on_console)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda sent: sent.url.startswith(origin) or errors.append(sent.url))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert errors == []


@pytest.fixture(scope="module")
def _street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    study = load_study(write_street(folder))
    droop_bundle(study).save(folder / "droop")
    with Stack(study, Settings(models=folder / "droop", with_trainer=False)) as stack:
        yield stack


@pytest.fixture
def street(_street):
    """A real grid and agent, paused at midnight, with no events and the DER idle."""
    grid = _street.client
    grid.set_clock("paused", step=0, hold=True)
    for entry in reversed(grid.events()):
        grid.remove(entry.id)
    grid.run_rounds(120)
    grid.set_clock("paused", step=0)
    return _street
