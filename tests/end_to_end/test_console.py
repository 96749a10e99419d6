"""The console in a real browser. Any script error, or request to another host, fails a test."""

import json
import shlex
import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from nearfar import Client
from tests.processes import local

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
MARKUP = "<img src=x onerror=alert('it')>"
KEY, LONG_ID = "console-key", 2**63 + 1

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with local(tmp_path_factory.mktemp("console"), api_key=KEY) as url, Client(url, KEY) as client:
        ids = [LONG_ID, MARKUP, *range(2, 41)]
        notes = [{"note": f"<b>number {row}</b>"} for row in range(41)]
        client.create_index("line", 1).upsert(ids, [[row] for row in range(41)], notes)
        client.create_sets("baskets").upsert([MARKUP, *range(9)], [[MARKUP, 1]] * 10)
        client.create_filter("seen", bits=16, radius=1, capacity=9, c=1).add(["00ff"])
        yield url


@pytest.fixture
def page(site):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        faults = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(site) or faults.append(sent.url))
        page.goto(site)
        for key, answer in (("wrong", "not accepted"), (KEY, "Overview")):
            page.get_by_role("dialog").get_by_label("Key").fill(key)
            page.keyboard.press("Enter")
            expect(page.get_by_text(answer)).to_be_visible()
        yield page
        assert page.locator("main img, main b").count() == 0
        assert faults == []


def test_an_index_is_explored_by_keyboard_and_pointer(page):
    page.get_by_role("navigation").get_by_text("line").click()
    expect(page.get_by_text(f"Distances from {LONG_ID}")).to_be_visible()
    expect(page.locator(".close strong").first).to_have_text(MARKUP)
    page.get_by_label("Find an item").fill("NUMBER 1<")
    page.keyboard.press("Enter")
    expect(page.get_by_text(f"Distances from {MARKUP}")).to_be_visible()
    expect(page.locator(".hits.far small").nth(1)).to_have_text("<b>number 40</b>")

    page.get_by_role("slider").first.press("End")
    expect(page.locator(".hits.right strong")).to_have_text(["40"])
    box = page.locator(".plot").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.49, box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.54, box["y"] + 60)
    page.mouse.up()
    expect(page.locator(".hits.right strong")).to_have_text(["21", "22"])

    _, address, *_, body = shlex.split(page.locator("pre").first.inner_text())
    reply = httpx.post(address, json=json.loads(body), headers={"Authorization": f"Bearer {KEY}"})
    assert [hit["id"] for hit in reply.json()["hits"]] == [21, 22]


def test_enter_picks_the_first_match_though_the_server_is_slow(page, site):
    page.goto(f"{site}/#/indexes/line")
    expect(page.get_by_text(f"Distances from {LONG_ID}")).to_be_visible()
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    held = []
    page.route("**/items/find", lambda route: held.append(route))
    page.get_by_label("Find an item").fill("number 27<")
    page.keyboard.press("Enter")
    page.clock.resume()
    page.wait_for_timeout(300)
    assert held
    page.unroute("**/items/find")
    expect(page.get_by_text("Distances from 27")).to_be_visible()


def test_the_form_shows_the_settings_of_the_join_below_it(page, site):
    with Client(site, KEY) as client:
        client.create_sets("pairs").upsert([1, 2, 3], [[1, 2, 3], [1, 2, 3, 4], [1, 2, 5]])
        client.join("pairs", threshold=0.8, measure="dice", max_similarity=0.9).wait()
    page.goto(f"{site}/#/sets/pairs")
    expect(page.get_by_role("heading", name="1 pair")).to_be_visible()
    shown = {"Least similarity": "0.8", "Most similarity": "0.9", "Measure": "dice", "Recall": "1"}
    for label, value in shown.items():
        expect(page.get_by_label(label)).to_have_value(value)


def test_a_join_a_check_the_jobs_and_the_reference(page, site):
    page.goto(f"{site}/#/sets/baskets")
    page.get_by_label("Least similarity").press("Enter")
    expect(page.get_by_role("heading", name="45 pairs")).to_be_visible()
    expect(page.locator("td strong").first).to_have_text(MARKUP)
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="Next").press("Enter")
    expect(page.get_by_text("13 to 24")).to_be_visible()

    page.goto(f"{site}/#/filters/seen")
    for code, answer in (("00fe", "Seen something"), ("ff00", "Nothing like"), ("<b>", "4 hex")):
        page.get_by_role("textbox", name="Code").fill(code)
        page.keyboard.press("Enter")
        expect(page.get_by_text(answer)).to_be_visible()

    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_text("45 pairs in")).to_be_visible()
    page.get_by_role("link", name="API reference").click()
    expect(page.get_by_role("heading", name="queries")).to_be_visible(timeout=30_000)
