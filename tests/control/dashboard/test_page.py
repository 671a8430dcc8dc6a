"""The page in headless Chromium, against real daemons."""

import os
import random
import re
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from syncd.control.dashboard import token
from syncd.text import show
from tests.control.support import Dashboard
from tests.support.devices import PATIENCE, snapshot, wait_for, wait_until_equal

TAG = "<img src=x onerror=alert(1)>.txt"
NOT_UTF8 = os.fsdecode(b"caf\xe9 \\x41\n.txt")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
POLL_FASTER = "{const real = setTimeout; setTimeout = (run, ms) => real(run, ms === 1000 ? 200 : ms)}"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        flags = [*OFFLINE, "--disable-gpu", "--no-first-run"]
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        yield browser.new_context(reduced_motion="reduce")


@pytest.fixture
def page(browser):
    """It must raise no error, open no alert, break no policy and ask only one server."""
    faults, hosts = [], set()
    page = browser.new_page()
    page.add_init_script(POLL_FASTER)
    page.set_default_timeout(PATIENCE * 1000)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda note: "Failed to load resource" in note.text or faults.append(note.text))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    yield page
    page.close()
    assert faults == []
    assert len(hosts) == 1


def region(page, name):
    return page.get_by_role("region", name=name)


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def expect_verdict(page, answer):
    expect(page.get_by_role("heading", level=1)).to_have_text(answer)


def shown(name):
    return show(os.fsencode(name))


def test_the_token_opens_the_page_and_is_left_nowhere(dashboard, page):
    bare, _, secret = dashboard.link.partition("#token=")
    requests = []
    page.on("request", lambda request: requests.append(request.url + request.headers.get("referer", "")))

    page.goto(bare)
    expect_verdict(page, "This page needs its token")
    page.goto(f"{bare}#token={'x' * 43}")
    expect_verdict(page, "That token is not accepted")
    expect(region(page, "Folders")).to_be_hidden()

    page.goto(dashboard.link)
    expect_verdict(page, "Nothing to sync with")
    assert page.url == bare
    page.reload()
    expect(region(page, "Recent changes")).to_contain_text("No file has changed")
    assert secret not in f"{requests} {page.content()} {page.context.cookies()} {dashboard.device.log}"

    (dashboard.device.state / token.DASHBOARD).unlink()
    expect_verdict(page, "That token is not accepted")
    page.get_by_label("paste that link").fill(dashboard.link)
    page.keyboard.press("Enter")
    button(page, "Lock this browser").click()
    expect_verdict(page, "This page needs its token")


def test_a_hidden_tab_asks_nothing_and_a_lost_daemon_is_found_again(dashboard, page):
    page.goto(dashboard.link)
    expect_verdict(page, "Nothing to sync with")

    page.evaluate("""() => {
        const real = fetch;
        window.fetch = (...request) => (window.asked++, real(...request));
        window.hide = (value) => {
            window.asked = 0;
            Object.defineProperty(document, "hidden", {value, configurable: true});
            document.dispatchEvent(new Event("visibilitychange"));
        };
        hide(true);
    }""")
    # Timers fire in order, so the next poll's has fired by the end of this one.
    assert page.evaluate("new Promise((done) => setTimeout(() => done(asked), 1000))") == 0
    assert page.title() == "a · syncd"
    assert page.evaluate("hide(false), asked") == 1

    dashboard.device.stop()
    expect_verdict(page, "Disconnected")
    expect(page.locator("#live")).to_have_attribute("inert", "")
    dashboard.start()
    expect_verdict(page, "Nothing to sync with")


def test_changes_and_transfers_show_their_cost_and_names_stay_text_on_a_phone(pair, page):
    a, b = pair
    a.settings["bandwidth_limit"] = "500KiB/s"
    content = random.Random(1).randbytes(1 << 20)
    for one in pair:
        one.put("large", content)
    b.start()
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(Dashboard(a).start().link)
    expect_verdict(page, "In sync")
    expect(region(page, "Peers")).to_contain_text("connected")

    for name in (TAG, NOT_UTF8, "w" * 250):
        b.put(name, b"text")
    changes = region(page, "Recent changes")
    for name in (TAG, NOT_UTF8, "w" * 250):
        expect(changes).to_contain_text(shown(name))
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 340

    (a.home / "edited").write_bytes(content[:9000] + b"edit" + content[9000:])
    (a.home / "edited").replace(a.root / "large")
    row = changes.get_by_role("listitem").filter(has_text="to b").filter(has_text="large").first
    expect(row).to_contain_text(re.compile(r"(iblt|refine).*\d (B|KiB) of 1\.0 MiB"))
    expect(region(page, "Traffic")).to_contain_text(re.compile(r"Files changed1\.0 MiB.*Saved\d\d"))
    region(page, "Traffic").get_by_role("img").press("ArrowLeft")
    expect(region(page, "Traffic")).to_contain_text(re.compile(r"changed, .* sent, .* received"))

    b.put(TAG, random.Random(2).randbytes(32 << 20))
    under_way = rf"f from b.*{re.escape(TAG)}0 of 1 file · [1-9].* of 32\.0 MiB[1-9].*iB/s · .* left"
    expect(region(page, "Transfers")).to_contain_text(re.compile(under_way))
    assert 0 < float(page.get_by_role("progressbar").get_attribute("value")) < 32 << 20
    expect_verdict(page, "Syncing…")

    b.stop()
    expect_verdict(page, "Not in sync")
    expect(region(page, "Problems")).to_contain_text("b is offline")


def test_settling_conflicts_and_restoring_what_lost(pair, page):
    a, b = pair
    for name in (TAG, NOT_UTF8):
        os.utime(a.put(name, b"older"), (1e9, 1e9))
        b.put(name, b"the newer one")
    b.start()
    page.goto(Dashboard(a).start().link)
    expect(region(page, "Conflicts").get_by_role("listitem")).to_have_count(2)
    wait_until_equal(a, b)

    button(page, f"Keep current of {TAG}").click()
    button(page, f"Keep copy of {shown(NOT_UTF8)}").click()
    expect(region(page, "Conflicts")).to_be_hidden()
    contents = {name: facts[1] for name, facts in wait_until_equal(a, b).items()}
    assert contents == {TAG: b"the newer one", NOT_UTF8: b"older"}

    page.get_by_role("heading", name="History").click()
    button(page.locator("#versions"), shown(NOT_UTF8)).first.click()
    expect(page.get_by_label("File or directory")).to_have_value(shown(NOT_UTF8))
    button(page.locator("#versions li", has_text="13 B"), f"Restore {shown(NOT_UTF8)}").click()
    expect(page.get_by_role("status")).to_contain_text("Restored")
    assert a.get(NOT_UTF8) == b"the newer one"
    assert page.locator("main img").count() == 0


def test_rejecting_then_approving_deletions_and_restoring_the_directory(pair, page):
    a, b = pair
    a.folder["delete_guard_files"] = 2
    for name in (TAG, NOT_UTF8, "1", "2", "3", "4"):
        b.put(f"photos/{name}", os.fsencode(name))
    b.start()
    page.goto(Dashboard(a).start().link)
    whole = wait_until_equal(a, b)
    held = region(page, "Held deletions in f")

    def lose_the_directory(name):
        expect_verdict(page, "In sync")
        (b.root / "photos").rename(b.home / name)
        expect(held).to_contain_text("Delete 6 files from f?")

    lose_the_directory("first")
    expect(held).to_contain_text(TAG)
    expect(page.locator("#verdict")).to_contain_text("Not in sync6 deletions wait for your decision")
    button(held, "Approve the deletions").click()
    page.keyboard.press("Escape")
    button(held, "Reject and send them back").click()
    assert wait_until_equal(a, b) == whole

    lose_the_directory("second")
    button(held, "Approve the deletions").click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect(page.get_by_role("status")).to_contain_text("Deleted 6 files")
    wait_for(lambda: snapshot(a.root) == {})

    page.get_by_role("heading", name="History").click()
    button(page, "photos").first.click()
    button(page, "Restore every file that this directory has lost").click()
    expect(page.get_by_role("status")).to_contain_text("Restored 6 files")
    assert wait_until_equal(a, b) == whole


def test_pausing_by_keyboard_syncing_now_and_restoring_an_old_version_from_a_mirror(device, page):
    a = device("a")
    mirror = a.home / "<b>mirror"
    a.folder["mirrors"] = [str(mirror)]
    a.put("notes", b"1")
    page.goto(Dashboard(a).start().link)
    expect_verdict(page, "In sync")
    expect(region(page, "Folders")).to_contain_text("<b>mirror")

    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect_verdict(page, "Paused")
    a.put("notes", b"22")
    expect(button(page, "Resume f")).to_be_enabled()
    assert (mirror / "notes").read_bytes() == b"1"
    page.keyboard.press("Enter")  # The focus has outlived the redrawing.
    wait_for(lambda: (mirror / "notes").read_bytes() == b"22")

    # Only a scan finds a write through a link that is outside the folder.
    os.link(a.root / "notes", a.home / "link")
    (a.home / "link").write_bytes(b"333")
    button(page, "Sync now").click()
    expect(page.get_by_role("status")).to_contain_text(re.compile("Synced|Checked"))
    assert (mirror / "notes").read_bytes() == b"333"

    page.get_by_role("heading", name="History").click()
    page.get_by_label("Kept in").select_option(index=1)
    button(page.locator("#versions li", has_text="1 B"), "Restore notes").click()
    expect(page.get_by_role("status")).to_contain_text("Restored notes")
    assert a.get("notes") == b"1"
