"""Real Chromium, and pages that fail a test if their script does."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

# For hangs only: this is not a speed target.
TIMEOUT_MS = 90_000
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@contextlib.contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "these tests need chromium: see tests/packages.txt"
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def visitor(browser, **options):
    """A page in a new profile. Nothing in it may throw, or run into the security policy."""
    faults = []

    def on_console_message(message):
        if message.type == "error" and "Content Security Policy" in message.text:
            faults.append(message.text)

    with contextlib.closing(browser.new_context(**options)) as context:
        context.set_default_timeout(TIMEOUT_MS)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", on_console_message)
        yield page
    assert not faults


def drop(page, name, text):
    """Drops a file on the page, as from a file manager."""
    files = page.evaluate_handle(
        """([name, text]) => {
            const files = new DataTransfer();
            files.items.add(new File([text], name));
            return files;
        }""",
        [name, text],
    )
    page.get_by_text("Drop an RSpec here").dispatch_event("drop", {"dataTransfer": files})
