import json
import socket
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from nearfar import OfflineFilter
from nearfar_server.cli import app
from tests.processes import nearfar

POINTS = "id;title;x;y\na;[red]One\x1b[2J;1,5;0\nb;Two;-1,5;0\nc;Three;10,5;0\n"
RATINGS = "userId,movieId\n1,5\n1,6\n1,7\n2,5\n2,6\n3,9\n"


@pytest.fixture
def run(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("points.csv").write_text(POINTS)
    Path("ratings.csv").write_text(RATINGS)

    def command(line, code=0, stdin=None):
        done = CliRunner().invoke(
            app, line, stdin, env={"NEARFAR_URL": url}, catch_exceptions=False
        )
        assert done.exit_code == code, done.output
        if code:
            assert done.stderr.count("\n") == 1
            return done.stderr
        return json.loads(done.stdout) if "--json" in line else done.stdout

    return command


def test_from_a_file_to_answers(run, name):
    assert "holds 3 items" in run(f"import {name} points.csv")
    assert name in run("list")
    assert name in [index["name"] for index in run("list --json")["indexes"]]
    assert run(f"furthest {name} --id a -k 1 --json")["hits"][0]["id"] == "c"
    assert (
        run(f"annulus {name} --id a --min-distance 2 --max-distance 4 --json")["hits"][0]["id"]
        == "b"
    )
    assert "[red]One\\x1b[2J" in run(f"nearest {name} --vector 1,0 -k 1")
    assert "Two" in run(f"""nearest {name} --id a --where '{{"title": "Two"}}'""")
    assert "a different metric" in run(f"import {name} points.csv --metric dot", 1)
    assert "expected 2 values" in run(f"nearest {name} --vector 1", 1)
    assert "--id or --vector" in run(f"nearest {name}", 2)


def test_recommend_takes_every_rule(run, url, name):
    run(f"import {name} points.csv")
    asked = f"recommend {name} --like a --like z"
    assert [hit["id"] for hit in run(f"{asked} --json")["hits"]] == ["b", "c"]
    for flags in ("--order furthest", "--unlike b", "--avoid b --within 1", "--offset 1"):
        assert run(f"{asked} {flags} --json")["hits"][0]["id"] == "c"
    assert len(run(f"{asked} --spacing 12 --diversity 0.5 --cap title=1 --json")["hits"]) == 1
    assert run(f"{asked} --like-index {name} --json")["hits"][0]["score"] == -3
    assert "'title' holds text" in run(f"{asked} --boost title=2", 1)
    table = run(f"{asked} --vector 10,0 --combine any -k 1").splitlines()
    assert table[0].split() == ["Id", "Score", "Distance", "Because", "title"]
    assert table[2].split() == ["c", "-0.5", "0.5", "2", "Three"]
    assert table[3].endswith("Unknown ids: z.")
    warned = CliRunner().invoke(app, f"{asked} --cap titel=1 --url {url}").stderr
    assert warned.startswith("Warning: no item has the attribute 'titel'")
    assert "brand=2" in run(f"{asked} --cap title", 2)
    assert "--within" in run(f"{asked} --avoid b", 2)
    assert "--like, --like-set or --vector" in run(f"recommend {name}", 2)


def test_events_and_updates_change_the_next_recommendation(run, client, name):
    Path("clicks.csv").write_text("user,item,time\n7,c,2024-03-02\n7,b,2024-03-01\n")
    run(f"import {name} points.csv")
    run(f"import {name}-h clicks.csv --kind sets --max-tokens 3")
    assert "1 were added to items with the same id" in run(f"import {name}-h clicks.csv")
    asked = f"recommend {name} --like-set {name}-h/7 --last 1 --half-life 1d"
    assert [hit["id"] for hit in run(f"{asked} --json")["hits"]] == ["a", "b"]
    assert [hit["id"] for hit in run(f"{asked} --exclude-set {name}-h/7 --json")["hits"]] == ["a"]
    run(f"add {name}-h 7 a 12 007 --time 2024-03-03")
    run(f"remove {name}-h 7 a")
    assert client.sets(f"{name}-h").get([7]).sets == [[12, "007"]]
    run(f"build {name}-h --max-tokens none --max-age 30d")
    facts = run(f"describe {name}-h --json")
    assert (facts["max_tokens"], facts["max_age"]) == (None, "30d")

    assert "Unknown ids: z" in run(f"update {name} a z --set stock=5 --set tag=new --unset title")
    run(f"""update {name} --where '{{"tag": "new"}}' --increment stock=-2""")
    assert client.index(name).get(["a"]).attributes == [{"stock": 3, "tag": "new"}]
    assert "stock=5" in run(f"update {name} a --increment stock", 2)
    assert "future" in run(f"add {name}-h 7 a --time 1709251200000", 1)
    assert "for set collections" in run(f"build {name} --max-age 1d", 2)


def test_a_failed_import_leaves_nothing_and_names_the_flag(run, name):
    Path("bad.csv").write_text("id,x,y\n1,1,2\n2,3,nan\n")
    assert "line 3" in run(f"import {name} bad.csv", 1)
    assert name not in run("list")
    assert "`--vector-columns FIRST..LAST`" in run(f"import {name} ratings.csv", 1)
    assert "--kind sets" in run(f"import {name} ratings.csv --token-column movieId", 2)


def test_a_preview_needs_no_server_and_stores_nothing(run, name):
    shown = run(f"import {name} points.csv --preview")
    assert "[1.5, 0.0]" in shown
    assert "\x1b" not in shown
    assert name not in run("list")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        preview = run(f"import {name} - --kind sets --preview --json --url {url}", stdin=RATINGS)
    assert [item["set"] for item in preview["items"]] == [[5, 6, 7], [5, 6], [9]]


@pytest.mark.parametrize(
    "flags", ["--metric cosine", "--kind sets --tokenizer qgrams --ngram 2 --attribute-columns all"]
)
def test_an_export_brings_back_the_resource_with_its_settings(run, name, flags):
    run(f"import {name} points.csv {flags}")
    for copy, file in ((f"{name}-p", "items.parquet"), (f"{name}-n", "items.ndjson")):
        run(f"export {name} {file}")
        run(f"import {copy} {file}")
        first, second = (run(f"describe {one} --json") for one in (name, copy))
        for key in ("count", "dim", "metric", "methods", "tokenizer"):
            assert first.get(key) == second.get(key)
        run(f"export {copy} again-{file}")
        assert Path(file).read_bytes() == Path(f"again-{file}").read_bytes()
    assert ".parquet" in run(f"export {name} items.csv", 2)


def test_delete_asks_first(run, url, name):
    run(f"import {name} -", stdin=POINTS)
    for answer in ("n\n", ""):
        asked = CliRunner().invoke(app, f"delete {name} --url {url}", answer)
        assert (asked.exit_code, "with its 3 items?" in asked.stderr) == (1, True)
    assert "euclidean" in run(f"describe {name}")
    run(f"delete {name}", stdin="y\n")
    assert "nothing named" in run(f"describe {name}", 1)
    run(f"import {name} points.csv")
    run(f"delete {name} --yes")
    assert "nothing named" in run(f"delete {name} --yes", 1)


def test_a_flag_given_twice_is_refused(run, url, name):
    flags = f"--attribute-columns title --url {url} --attribute-columns x"
    done = CliRunner().invoke(app, f"import {name} points.csv {flags}")
    assert (done.exit_code, "is given more than once" in done.stderr) == (2, True)
    assert name not in run("list")


def test_a_filter_is_made_and_checked(run, name):
    Path("codes.txt").write_text("9e3779b97f4a7c15\n0123456789abcdef\n")
    assert "--radius" in run(f"import {name} codes.txt --kind filter", 2)
    run(f"import {name} codes.txt --kind filter --radius 2")
    codes = "9e3779b97f4a7c14\nffffffffffffffff\n"
    assert run(f"check {name} - --json", stdin=codes) == {"near": [True, False]}
    run(f"export {name} seen.bin")
    assert list(OfflineFilter(Path("seen.bin").read_bytes()).check(codes.split())) == [True, False]


def test_embed_writes_what_the_embedder_gives(run, client, name):
    np.save("wide.npy", vectors := np.random.default_rng(0).random((20, 64), np.float32))
    assert "--output-dim" in run(f"embed {name} wide.npy -o short.npy", 1)
    run(f"embed {name} wide.npy -o short.npy --output-dim 8")
    run(f"embed {name} wide.npy -o short.csv")
    wanted = client.embedder(name).embed(vectors)
    assert (np.load("short.npy") == wanted).all()
    assert (np.loadtxt("short.csv", np.float32, delimiter=",", skiprows=1)[:, 1:] == wanted).all()


def test_join_is_the_same_with_and_without_a_server(run, url, name):
    pairs = [{"left": 1, "right": 2, "similarity": 2 / 3}]
    alone = nearfar("join", "ratings.csv", "--threshold", 0.5, "--json", "-o", "alone.csv")
    assert json.loads(alone.stdout)["pairs"] == pairs
    run(f"import {name} ratings.csv --kind sets")
    assert run(f"join {name} --threshold 0.5 --url {url} -o served.csv --json")["pairs"] == pairs
    assert Path("alone.csv").read_text() == Path("served.csv").read_text()
    assert "5 pairs" in run("join ratings.csv ratings.csv --threshold 0.5")
    assert run("join points.csv --kind index --threshold 0.9 --groups --json")["groups"] == [
        ["a", "c"]
    ]
    run(f"import {name}-i points.csv")
    assert run(f"join {name}-i --url {url} --threshold 0.9 --groups --json")["groups"] == [
        ["a", "c"]
    ]
    assert "--kind index" in run(
        "join points.csv --threshold 0.9 --vector-columns x,y --kind sets", 2
    )
    Path("cells.csv").write_text('id,vector\n1,"[0.5, 1]"\n')
    assert "may hold vectors" in run("join cells.csv --threshold 0.9", 2)
    assert "also the input" in run("join ratings.csv --threshold 0.5 -o ratings.csv", 2)
    assert "is not a backup" in run("backup ratings.csv", 1)
    assert "--url" in run(f"join {name} --threshold 0.5", 2)


def test_top_k_joins_and_set_search(run, url, name):
    run(f"import {name} ratings.csv --kind sets")
    pairs = [{"left": 1, "right": 2, "similarity": 2 / 3}, {"left": 2, "right": 1, "similarity": 1}]
    for source in ("ratings.csv", f"{name} --url {url}"):
        assert run(f"join {source} --k 1 --measure containment --json")["pairs"] == pairs
    assert "0 pairs" in run(f"""join {name} --url {url} --k 1 --left-where '{{"a": 1}}'""")
    closest = run("join points.csv --k 1 --metric manhattan --json")["pairs"]
    assert [pair["distance"] for pair in closest] == [3, 3, 9]
    assert "Distance" in run(
        """join points.csv -k 1 --metric dot --right-where '{"title": "Two"}'"""
    )
    assert "--left-where" in run("""join ratings.csv --k 1 --left-where '{"a": {"near": 1}}'""", 2)
    assert "--threshold, --k or both" in run("join ratings.csv", 2)
    assert "--metric requires --k" in run("join points.csv --threshold 0.5 --metric dot", 2)
    assert [hit["id"] for hit in run(f"search {name} 5 6 --json")["hits"]] == [2, 1]
    assert "1 found" in run(f"search {name} --id 1")
    assert "either tokens" in run(f"search {name} 5 --id 1", 2)

    Path("titles.txt").write_text("the red fox\nfox red the\n")
    for _ in range(2):
        run(f"import {name}-t titles.txt --kind sets --tokenizer words --ngram 2 --first-id 0")
    assert "a different tokenizer" in run(
        f"import {name}-t titles.txt --tokenizer words --ngram 3", 1
    )
    assert run(f"search {name}-t --text 'red fox' --json")["hits"][0]["similarity"] == 0.5


def test_help_loads_no_heavy_library():
    loaded = nearfar("import", "--help", PYTHONPROFILEIMPORTTIME="1").stderr
    assert "typer" in loaded
    assert not [name for name in ("numpy", "numba", "fastapi") if f" {name}\n" in loaded]
