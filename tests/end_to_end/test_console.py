"""The console in a real browser. The tests share one tab, and one server under a prefix."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from nearfar import Client
from tests.end_to_end import console_support as ui
from tests.end_to_end.console_support import BRAND, KEY, LONG_ID, MARKUP, QUOTES, READ_KEY, SHOP_IDS
from tests.processes import local

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
expect.set_options(timeout=15_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    settings = {"api_key": KEY, "read_key": READ_KEY, "root_path": "/nearfar"}
    with local(tmp_path_factory.mktemp("console"), **settings) as url:
        yield f"{url}/nearfar"


@pytest.fixture(scope="module")
def client(site):
    with Client(site, KEY) as connected:
        ui.load(connected)
        yield connected


@pytest.fixture(scope="module")
def tab(site):
    with sync_playwright() as playwright:
        yield ui.Tab(playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET), site)


@pytest.fixture
def page(tab, client):
    with tab.reset(KEY) as page:
        yield page


def test_the_playground_and_both_snippets_give_the_hits_of_the_rules(page, client):
    page.get_by_role("navigation").get_by_text("shop").click()
    page.get_by_label("Find an item").fill(str(LONG_ID))
    page.keyboard.press("Enter")
    page.get_by_label("Hits (k)").fill("4")
    ui.expect_hits(page, [MARKUP, QUOTES, "007", "4"])
    for pick in (f"Like {MARKUP}", f"Like {QUOTES}", "Like 4", "Avoid 5"):
        ui.button(page, pick).click()
    page.get_by_label("Find an item").fill("28")
    ui.button(page.locator(".matches"), "Dislike 28").click()
    ui.add_row(page, "condition", "sold", "false", "is")
    ui.add_row(page, "condition", "serial", str(LONG_ID + 8), "is none of")
    ui.add_row(page, "cap", BRAND, "1")
    ui.add_row(page, "boost", "price", "0.5")
    for label, value in (("Within distance", "1"), ("Spacing", "1.5"), ("Diversity", "0.3")):
        page.get_by_label(label).fill(value)
    page.get_by_label("Combine likes").select_option("any")
    request = {
        "like": [LONG_ID, MARKUP, QUOTES, "4"],
        "unlike": [28],
        "avoid": {"ids": [5], "within": 1},
        "combine": "any",
        "where": {"sold": False, "serial": {"not_in": [LONG_ID + 8]}},
        "boost": {"price": 0.5},
        "caps": {BRAND: 1},
        "spacing": 1.5,
        "diversity": 0.3,
        "k": 4,
    }
    expected = client.index("shop").recommend(**request).ids
    assert len(expected) == 3
    for _ in range(2):
        expect(page.get_by_role("figure", name="Python")).to_contain_text('combine="any"')
        assert ui.body_of_curl(page) == request
        ui.expect_hits(page, expected)
        expect(page.get_by_label("Attribute").nth(2)).to_have_value(BRAND)
        page.reload()


def test_the_address_keeps_the_view_but_not_the_key(page):
    page.goto("#/indexes/shop/items")
    ui.button(page, "Like 10").click()
    page.get_by_role("link", name="Recommend").click()
    page.get_by_label("Hits (k)").press_sequentially("03")
    ui.expect_listed(page, "Hits", [9, 11, 8])
    page.get_by_label("Find an item").fill("007")
    page.keyboard.press("Enter")
    ui.expect_listed(page, "Hits", [6, 7, 5])
    page.go_back()
    ui.expect_listed(page, "Hits", [9, 11, 8])
    page.go_back()
    expect(page.get_by_label("Hits (k)")).to_have_value("")
    page.go_forward()
    page.go_forward()
    ui.expect_listed(page, "Hits", [6, 7, 5])
    assert KEY not in page.url
    page.evaluate("sessionStorage.clear()")
    page.reload()
    ui.enter_key(page, READ_KEY)
    ui.expect_hits(page, [6, 7, 5], READ_KEY)


def test_a_late_reply_does_not_replace_a_newer_one(page):
    page.goto(ui.address("indexes/shop/recommend", like=[10], k=1))
    ui.expect_listed(page, "Hits", [9])
    release = ui.hold_next_reply(page)
    with page.expect_request("**/recommend"):
        page.get_by_label("Hits (k)").fill("2")
    page.get_by_label("Hits (k)").fill("3")
    ui.expect_listed(page, "Hits", [9, 11, 8])
    release()
    ui.expect_hits(page, [9, 11, 8])


def test_warnings_errors_and_conditions_that_need_json(page):
    where = {"$or": [{"price": 3}, {"<b>prise</b>": None}]}
    page.goto(ui.address("indexes/shop/recommend", like=[10, "<b>gone</b>"], where=where))
    ui.expect_listed(page, "Hits", ["007"])
    expect(page.locator(".warning")).to_contain_text(["<b>prise</b>", "<b>gone</b>"])
    page.get_by_label("Conditions as JSON").fill('{"price": {"near": 1}}')
    expect(page.get_by_role("alert")).to_contain_text("price")
    page.get_by_label("Conditions as JSON").fill('{"price": {"in": [5, "6, 7"], "gt": 1}}')
    ui.button(page, "Edit as rows").click()
    expect(page.get_by_label("Value").first).to_have_value('5, "6, 7"')
    page.get_by_label("Value").first.fill('5, "6, 7", 8')
    ui.expect_hits(page, [8, 5])
    assert ui.body_of_curl(page)["where"] == {"price": {"in": [5, "6, 7", 8], "gt": 1}}


def test_items_are_paged_counted_and_filtered(page, client):
    ids = [record["id"] for record in client.index("shop").list_items().records()]
    page.goto("#/indexes/shop/items")
    ui.expect_listed(page, "Items", ids[:12])
    expect(page.locator(".items li").first.locator("dt")).to_contain_text([BRAND, "price"])
    ui.button(page, "Next").press("Enter")
    ui.expect_listed(page, "Items", ids[12:24])
    expect(ui.button(page, "Next")).to_be_focused()
    page.reload()
    ui.button(page, "Previous").click()
    ui.expect_listed(page, "Items", ids[:12])
    page.get_by_label("Count by").select_option(BRAND)
    ui.button(page, '"7": 10 items').click()
    ui.add_row(page, "condition", "price", "9", "<")
    ui.expect_listed(page, "Items", [5, 8, QUOTES])
    ui.button(page, '"7": 3 items').click()
    expect(page.get_by_role("heading", name="9 items")).to_be_visible()

    page.goto("#/sets/baskets/items")
    ui.button(page, "large: 3 items").click()
    ui.expect_listed(page, "Items", [0, 1, MARKUP])
    expect(page.locator(".items dd").first).to_contain_text(MARKUP)


def test_a_file_is_previewed_imported_and_deleted(page, client):
    page.get_by_role("link", name="Import").click()
    rows = f"<b>tags</b>,x,y,shop_id,maker_id\na|b,0.5,1,1,{LONG_ID}\n{MARKUP}|c,2.5,0,2,20\n"
    ui.choose_file(page, f"{MARKUP} & more.csv", rows)
    page.get_by_label("Import into").fill("films")
    with page.expect_response("**/films/import?*"):
        page.keyboard.press("Enter")
    for option in ("id_column=maker_id", "split_columns=<b>tags</b>"):
        ui.button(page, f"Set {option}").click()
    expect(page.get_by_role("cell", name=f"{MARKUP}, c")).to_be_visible()
    expect(page.get_by_role("heading", name=f"Preview of {MARKUP} & more.csv")).to_be_visible()
    assert "films" not in ui.index_names(client)
    page.get_by_label("Metric").select_option("cosine")
    ui.button(page, "Import").click()
    page.get_by_role("link", name="Items").click()
    ui.expect_listed(page, "Items", [20, LONG_ID])
    assert client.index("films").describe().metric == "cosine"
    assert client.index("films").count({"<b>tags</b>": "a"}) == 1

    client.set_alias("live", "films")
    ui.button(page, "Delete films").click()
    ui.button(page, "Delete").click()
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("live")
    client.drop_alias("live")
    ui.button(page, "Keep it").click()
    assert "films" in ui.index_names(client)
    ui.button(page, "Delete films").click()
    ui.button(page, "Delete").click()
    expect(page.get_by_role("heading", name="Overview")).to_be_visible()
    assert "films" not in ui.index_names(client)


def test_texts_and_codes_are_imported_into_new_resources(page, client):
    for name, settings, rows in (
        ("texts", {"kind": "sets"}, "id,text\n1,red apple\n2,green pear\n"),
        ("codes", {"kind": "filters", "radius": 2}, "hash\nc3a5c85c97cb3127\n"),
    ):
        page.goto(ui.address("import", **settings))
        expect(page.get_by_label("It holds")).to_have_value(settings["kind"])
        ui.choose_file(page, f"{name}.csv", rows)
        ui.button(page, "Import").click()
        expect(page.get_by_text(f"Imported {name}.csv")).to_be_visible()
    assert client.sets("texts").search(text="Pear", threshold=0.5).ids == [2]
    assert list(client.filter("codes").check(["c3a5c85c97cb3124"])) == [True]


def test_an_import_replaces_only_what_the_user_names(page, client):
    client.create_index("stock", 2).upsert([0], [[9, 9]])
    page.goto(ui.address("import", options={"first_id": "0"}))
    ui.choose_file(page, "stock.feb.csv", "x,y\n0.5,1.5\n")
    expect(page.get_by_text("This creates the index stock-2.")).to_be_visible()
    page.get_by_label("Import into").fill("stock")
    page.keyboard.press("Enter")
    expect(page.locator(".warning").last).to_contain_text("replaces the stored item")
    ui.button(page, "Add and replace").click()
    expect(page.get_by_text("1 replaced one with the same id")).to_be_visible()

    ui.choose_file(page, "stock.mar.csv", "x,y\n2.5,3.5\n")
    ui.button(page, "Add and replace").click()
    expect(page.get_by_role("alert")).to_contain_text("first_id")
    assert client.index("stock").get([0]).vectors.tolist() == [[0.5, 1.5]]


def test_an_alias_is_used_in_the_calls_and_is_deleted_alone(page, client):
    client.set_alias("current", "shop")
    page.reload()
    page.get_by_role("navigation").get_by_text("current").click()
    ui.button(page, "Like 5").click()
    expect(page.get_by_role("figure", name="curl")).to_contain_text("/indexes/current/recommend")
    ui.button(page, "Delete current").click()
    ui.button(page, "Delete").click()
    expect(page.get_by_role("heading", name="Overview")).to_be_visible()
    assert "current" not in client.list_aliases()
    assert "shop" in ui.index_names(client)


def test_a_failed_import_leaves_no_resource(page, client):
    page.goto("#/import")
    rows = "".join(f"{row},0.5,1.5\n" for row in range(20_000))
    ui.choose_file(page, "broken.csv", f"id,x,y\n{rows}20000,<b>no</b>,1.5\n")
    ui.button(page, "Import").click()
    expect(page.get_by_role("alert")).to_contain_text("<b>no</b>")
    assert "broken" not in ui.index_names(client)


def test_the_read_only_key_is_offered_no_writes(page):
    ui.button(page, "Change key").click()
    ui.enter_key(page, "wrong")
    expect(page.get_by_text("not accepted")).to_be_visible()
    ui.enter_key(page, READ_KEY)
    expect(ui.button(page, "Change key read-only")).to_be_visible()
    page.route("**/v1/jobs", lambda route: route.fulfill(json={"jobs": [ui.RUNNING_JOB]}))
    for path, text in (
        ("jobs", "running"),
        ("import", "cannot import"),
        ("sets/baskets", "cannot start"),
        ("", "Recent jobs"),
    ):
        page.goto(f"#/{path}")
        expect(page.get_by_text(text)).to_be_visible()
        expect(page.locator("main :is(button, input)")).to_have_count(0)
        expect(page.get_by_role("link", name="Import")).to_have_count(0)


def test_every_page_fits_a_phone_and_labels_its_inputs(page):
    page.set_viewport_size({"width": 390, "height": 800})
    rules = {"where": {BRAND: MARKUP}, "caps": {BRAND: 9}, "boost": {"price": 1}}
    for path, last_to_appear in (
        (ui.address("indexes/shop/recommend", like=SHOP_IDS[-2:], **rules), ".calls"),
        (ui.address("indexes/shop/items", filter={"price": {"gt": 25}}), ".counts"),
        (ui.address("indexes/shop", id=SHOP_IDS[-1]), ".plot"),
        ("#/sets/baskets", "form.row:has(select)"),
        ("#/filters/seen?code=00fe", ".calls"),
        ("#/", ".listing"),
        ("#/import", ".source"),
    ):
        page.goto(path)
        expect(page.locator(last_to_appear).first).to_be_visible()
        assert ui.layout_faults(page) == [], path
    ui.choose_file(page, f"{'wide' * 30}.csv", f"id,x,y,note\n1,0.5,1.5,{'long' * 60}\n")
    expect(page.get_by_role("table")).to_be_visible()
    assert ui.layout_faults(page) == []


def test_distances_are_explored_by_keyboard_and_pointer(page):
    page.goto("#/indexes/line")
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
    page.reload()
    expect(page.locator(".hits.right strong")).to_have_text(["21", "22"])
    reply, printed = ui.run_snippets(page)
    assert [hit["id"] for hit in reply["hits"]] == printed == [21, 22]


def test_enter_picks_the_first_match_though_the_server_is_slow(page):
    page.goto("#/indexes/line")
    expect(page.get_by_text(f"Distances from {LONG_ID}")).to_be_visible()
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    release = ui.hold_next_reply(page)
    page.get_by_label("Find an item").fill("number 27<")
    page.keyboard.press("Enter")
    page.clock.run_for(1000)
    page.clock.resume()
    release()
    expect(page.get_by_text("Distances from 27")).to_be_visible()


def test_the_form_shows_the_settings_of_the_join_below_it(page, client):
    client.create_sets("pairs").upsert([1, 2, 3], [[1, 2, 3], [1, 2, 3, 4], [1, 2, 5]])
    client.join("pairs", threshold=0.8, measure="dice", max_similarity=0.9).wait()
    page.goto("#/sets/pairs")
    expect(page.get_by_role("heading", name="1 pair")).to_be_visible()
    shown = {"Least similarity": "0.8", "Most similarity": "0.9", "Measure": "dice", "Recall": "1"}
    for label, value in shown.items():
        expect(page.get_by_label(label)).to_have_value(value)


def test_a_join_a_check_the_jobs_and_the_reference(page):
    page.goto("#/sets/baskets")
    page.get_by_label("Least similarity").press("Enter")
    expect(page.get_by_role("heading", name="45 pairs")).to_be_visible()
    expect(page.locator("td strong").first).to_have_text(MARKUP)
    ui.button(page, "Next").press("Enter")
    page.reload()
    expect(page.get_by_text("13 to 24")).to_be_visible()

    page.goto("#/filters/seen")
    for code, answer in (("<b>", ".problem"), ("00fe", ".hits.close"), ("ff00", ".hits.right")):
        page.get_by_role("textbox", name="Code").fill(code)
        page.keyboard.press("Enter")
        expect(page.locator(answer)).to_be_visible()

    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_text("45 pairs in")).to_be_visible()
    page.get_by_role("link", name="API reference").click()
    expect(page.get_by_role("heading", name="queries")).to_be_visible(timeout=30_000)
