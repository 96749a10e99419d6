"""The data of the console's tests, and ways to drive its pages."""

import ast
import io
import json
import os
import shlex
import subprocess
from contextlib import contextmanager, redirect_stdout
from unittest.mock import patch
from urllib.parse import urlencode

from playwright.sync_api import expect

KEY, READ_KEY = "console-key", "console-reader"
MARKUP, LONG_ID = "<img src=x onerror=alert('it')>", 2**63 + 1
QUOTES = 'it\'s "$(echo x)" `y` \\n é'
BRAND, BRANDS = '<b>brand\'s "name"</b>', [MARKUP, QUOTES, "7"]
SHOP_IDS = [LONG_ID, MARKUP, QUOTES, "007", "4", *range(5, 29), "long" * 40]
RUNNING_JOB = {
    "id": "1",
    "kind": "build",
    "resource": "shop",
    "state": "running",
    "progress": 0.5,
    "created_at": 0,
}


def load(client):
    """In both indexes, the item in row n has the vector [n]."""
    ids = [LONG_ID, MARKUP, *range(2, 41)]
    notes = [{"note": f"<b>number {row}</b>"} for row in range(41)]
    client.create_index("line", 1).upsert(ids, [[row] for row in range(41)], notes)
    facts = [
        {BRAND: BRANDS[row % 3], "price": row, "sold": row == 7, "serial": LONG_ID + row}
        for row in range(30)
    ]
    client.create_index("shop", 1).upsert(SHOP_IDS, [[row] for row in range(30)], facts)
    sizes = [{"size": "large" if row < 3 else "small"} for row in range(10)]
    baskets = client.create_sets("baskets")
    baskets.upsert([MARKUP, *range(9)], [[MARKUP, 1]] * 10, attributes=sizes)
    client.create_filter("seen", bits=16, radius=1, capacity=9, c=1).add(["00ff"])


class Tab:
    """A script error, a request to another host, or markup from data fails the test."""

    def __init__(self, browser, site):
        page = self._page = browser.new_page(base_url=f"{site}/")
        faults = self._faults = []
        page.set_default_timeout(15_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(site) or faults.append(sent.url))
        page.add_init_script(
            """new MutationObserver(() => {
              const found = document.querySelector("main b, main img, dialog b, dialog img");
              if (found && location.hash) throw new Error(`Data became markup: ${found.outerHTML}`);
            }).observe(document, { childList: true, subtree: true });"""
        )

    @contextmanager
    def reset(self, key):
        """Gives the page at the overview. Loading it is slow, so that is only done if needed."""
        page = self._page
        self._faults.clear()
        page.unroute_all()
        page.set_viewport_size({"width": 1280, "height": 900})
        if "#" not in page.url or page.locator("dialog[open]").count():
            page.goto("console/logo.svg")  # It has the console's origin, and needs no key.
        page.evaluate("(key) => sessionStorage.setItem('key', key)", key)
        page.goto("#/overview")
        expect(page.locator("main:not([aria-busy]) h1")).to_have_text("Overview")
        yield page
        assert self._faults == []


def enter_key(page, key):
    page.get_by_role("dialog").get_by_label("Key").fill(key)
    page.keyboard.press("Enter")


def address(path, **values):
    return f"#/{path}?{urlencode({name: json.dumps(value) for name, value in values.items()})}"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def expect_listed(page, name, ids):
    titles = page.get_by_role("list", name=name, exact=True).locator("strong")
    expect(titles).to_have_text([str(one) for one in ids])


def add_row(page, noun, attribute, value, test=None):
    """Adds a condition, a cap or a boost. After the button, it takes only the keyboard."""
    button(page, f"Add a {noun}").press("Enter")
    page.keyboard.insert_text(attribute)
    page.keyboard.press("Tab")
    if noun == "condition":
        page.locator(":focus").select_option(label=test)
        page.keyboard.press("Tab")
    page.keyboard.insert_text(value)


def choose_file(page, name, text):
    file = {"name": name, "mimeType": "text/csv", "buffer": text.encode()}
    page.get_by_label("File", exact=True).set_input_files(file)


def hold_next_reply(page):
    """Gives a function that lets the reply through, and returns once the page has dealt with it."""
    page.evaluate(
        """() => {
          const usual = fetch;
          const released = new Promise((resolve) => (window.release = resolve));
          window.fetch = (...request) => {
            window.fetch = usual;
            const text = usual(...request).then((reply) => reply.text());
            window.delivered = released.then(() => text);
            return Promise.resolve({ ok: true, text: () => delivered });
          };
        }"""
    )
    return lambda: page.evaluate("() => (release(), delivered.then(() => null))")


def layout_faults(page):
    """With all sections unfolded: inputs that have no label, and a page wider than its window."""
    return page.evaluate(
        """() => {
          for (const section of document.querySelectorAll("details")) section.open = true;
          const inputs = [...document.querySelectorAll("input, select, textarea")];
          const unlabelled = inputs.filter((one) => !one.labels.length && !one.ariaLabel);
          const { scrollWidth, clientWidth } = document.documentElement;
          const overflow = scrollWidth > clientWidth ? [`${scrollWidth} pixels wide`] : [];
          return [...unlabelled.map((one) => one.outerHTML), ...overflow];
        }"""
    )


def index_names(client):
    return [index.name for index in client.list_indexes()]


def body_of_curl(page):
    return json.loads(shlex.split(page.locator(".calls pre").first.text_content())[-1])


def run_snippets(page, key=KEY):
    """The reply to the page's curl command, and what its Python program prints."""
    command, program = page.locator(".calls pre").all_text_contents()
    with patch.dict(os.environ, NEARFAR_API_KEY=key), redirect_stdout(io.StringIO()) as printed:
        reply = subprocess.run(["bash", "-c", command], capture_output=True, check=True).stdout
        exec(program, {})
    return json.loads(reply), ast.literal_eval(printed.getvalue())


def expect_hits(page, ids, key=KEY):
    """On the page, and from both snippets."""
    expect_listed(page, "Hits", ids)
    reply, printed = run_snippets(page, key)
    assert [hit["id"] for hit in reply["hits"]] == printed == ids
