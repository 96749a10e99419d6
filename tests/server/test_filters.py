import base64
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nearfar import ConflictError, InvalidRequestError, JobError, OfflineFilter
from tests.brute_codes import flipped, packed
from tests.processes import eventually

SCHEMES = [
    {"scheme": "raw", "lookup": "scan"},
    {"scheme": "raw", "lookup": "tables"},
    {"scheme": "parity", "lookup": "scan"},
    {"scheme": "parity", "lookup": "tables", "guarantee": "average"},
    {"scheme": "counting", "counting": {"counters": 101, "c_mod": 6, "c_div": 2, "delta": 2}},
]


@pytest.mark.parametrize("options", SCHEMES)
def test_fresh_built_and_exported_filters_agree_and_miss_nothing(client, name, tmp_path, options):
    rng = np.random.default_rng(0)
    stored = rng.random((3000, 301)) < 0.5
    queries = np.vstack(
        [flipped(rng, stored[::100], distance) for distance in (4, 5, 6, 8, 12, 150)]
    )
    seen = client.create_filter(
        name, bits=301, radius=4, capacity=3000, c=4, epsilon=1e-4, **options
    )
    assert not any(seen.check(queries) + OfflineFilter(seen.export()).check(queries))
    assert seen.add(stored[:2900]) + seen.add(stored[2900:]) == 5900
    answers = seen.check(queries)
    assert all(answers[:30])
    assert not any(answers[-30:])
    eventually(lambda: seen.describe().segments)
    (tmp_path / "export").write_bytes(seen.export())
    assert seen.check(queries) == OfflineFilter(tmp_path / "export").check(queries) == answers


@pytest.mark.parametrize("bits", [1, 13, 63, 64, 65])
def test_one_code_in_each_encoding(http, client, name, bits):
    code = np.random.default_rng(bits).random(bits) < 0.5
    code[0] = code[-1] = True
    text, data = "".join(map(str, code.astype(int))), packed([code]).tobytes()
    number = int(text, 2)
    forms = [
        ("bits", text),
        ("hex", f"{number:X}"),
        ("hex", data.hex()),
        ("base64", base64.b64encode(data).decode()),
        ("positions", np.flatnonzero(code).tolist()),
    ] + [("int", number), ("int", number - 2**bits)] * (bits <= 64)
    seen, path = client.create_filter(name, bits=bits, radius=0, capacity=9), f"/v1/filters/{name}"
    seen.add([data])
    for encoding, form in forms:
        assert http.post(f"{path}/check", json={"codes": [form], "encoding": encoding}).json() == {
            "near": [True]
        }
    for native in ([number], [data.hex()], code[None], packed([code])):
        assert seen.check(native) == [True]
    assert seen.check([number ^ 1]) == [False]
    outside = [("positions", [bits]), ("int", 2**bits), ("hex", f"{2**bits:0{2 * len(data)}x}")]
    for encoding, form in outside:
        assert (
            http.post(f"{path}/items", json={"codes": [form], "encoding": encoding}).status_code
            == 422
        )


@pytest.mark.parametrize(
    ("encoding", "good", "bad", "expected"),
    [
        *(
            ("hex", "0abc", bad, "4 hex digits")
            for bad in ("abc", "0abg", "0x1f", "0a b", 7, "\uff10abc")
        ),
        *(("base64", "AAA=", bad, "base64 of 2 bytes") for bad in ("AAAA", "A?A=", [0])),
        *(("bits", "0" * 13, bad, "13 zeros and ones") for bad in ("0" * 12, "0_0" + "0" * 10)),
        *(("int", 5, bad, "an integer from -2^12") for bad in ("5", -4097)),
        *(("positions", [], bad, "positions from 0 to 12") for bad in ([-1], "1")),
    ],
)
def test_a_bad_code_is_named_and_nothing_is_stored(
    http, client, name, encoding, good, bad, expected
):
    seen = client.create_filter(name, bits=13, radius=1, capacity=9)
    reply = http.post(
        f"/v1/filters/{name}/items", json={"codes": [good, bad], "encoding": encoding}
    )
    assert (reply.status_code, seen.describe().count) == (422, 0)
    assert reply.json()["detail"].startswith("codes: row 1")
    assert expected in reply.json()["detail"]


def test_a_write_that_would_break_epsilon_is_refused(client, name, tmp_path):
    seen = client.create_filter(name, bits=4096, radius=8, capacity=100, c=4, lookup="scan")
    codes = np.random.default_rng(0).integers(256, size=(1000, 512), dtype=np.uint8)
    seen.add(codes[:100])
    full = seen.describe()
    assert (full.scheme, 0.005 < full.false_positive_bound <= 0.01) == ("parity", True)
    np.save(tmp_path / "codes.npy", codes)
    with pytest.raises(ConflictError, match=r"the filter is full: .* 1,000 codes"):
        seen.add(codes[100:])
    with pytest.raises(JobError, match="the filter is full"):
        seen.import_file(tmp_path / "codes.npy").wait()
    assert seen.describe().count == 100
    with ThreadPoolExecutor(8) as threads:
        for code in codes[100:200]:
            threads.submit(seen.add, [code])
    assert seen.describe().count == int(100 * 0.01 / full.false_positive_bound)
    exact = client.create_filter(f"{name}-raw", bits=4096, radius=8, capacity=1, scheme="raw")
    assert exact.add(codes) == 1000


def test_the_largest_codes(http, client, name):
    seen = client.create_filter(name, bits=2**20, radius=100_000, capacity=10**6)
    assert 200_000 < seen.describe().signature_bits < 2**20
    seen.add([range(0, 2**20, 2)], "positions")
    assert seen.check([range(200_000, 2**20, 2), []], "positions") == [True, False]
    assert (
        http.put(
            f"/v1/filters/{name}x", json={"bits": 2**20 + 1, "radius": 1, "capacity": 1}
        ).status_code
        == 422
    )


def test_a_damaged_export_is_refused(client, name):
    seen = client.create_filter(name, bits=16, radius=1, capacity=9)
    seen.add(["abcd"])
    data = seen.export()
    damaged = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]
    for other in [*damaged, data[:-1], b""]:
        with pytest.raises(InvalidRequestError):
            OfflineFilter(other)


@pytest.mark.parametrize("bits", [9, 42, 63])
def test_np_packbits_never_gives_a_false_no(client, name, bits):
    codes = np.random.default_rng(bits).random((2, bits)) < 0.5
    codes[0, : -bits % 8], codes[1, 0], codes[:, -1] = False, True, True
    unclear, clear = np.packbits(codes, axis=1)[:, None]
    seen = client.create_filter(name, bits=bits, radius=0, capacity=9)
    seen.add(codes)
    for checker in (seen, OfflineFilter(seen.export())):
        for form in (unclear, list(unclear), [unclear.tobytes()]):
            with pytest.raises(InvalidRequestError, match="padding may be on either side"):
                checker.check(form)
        with pytest.raises(InvalidRequestError, match=r'padding .*encoding="packbits"'):
            checker.check(clear)
        with pytest.raises(InvalidRequestError, match="put it in a list"):
            checker.check(unclear[0])
        assert checker.check(np.vstack([unclear, clear]), "packbits") == [True, True]
        assert checker.check(unclear, "bytes") == [False]

    other = client.create_filter(f"{name}-other", bits=bits, radius=0, capacity=9)
    with pytest.raises(InvalidRequestError, match="padding may be on either side"):
        other.add(unclear)
    assert (other.add(unclear, "packbits"), other.check(codes[:1])) == (1, [True])
    with pytest.raises(InvalidRequestError, match="for lists, pass encoding"):
        other.check(unclear.tolist())


def test_padded_hex_and_bytes_need_an_encoding_over_http_and_in_files(client, http, name, tmp_path):
    seen, packed = client.create_filter(name, bits=12, radius=0, capacity=9), b"\x0a\x10"
    (tmp_path / "codes.hex").write_text("code\n0a10\n0b20\n")
    pq.write_table(pa.table({"code": [packed]}), tmp_path / "codes.parquet")
    for route in ("items", "check"):
        reply = http.post(f"/v1/filters/{name}/{route}", json={"codes": [packed.hex()]})
        assert "padding may be on either side" in reply.json()["detail"]
    with pytest.raises(InvalidRequestError, match="padding may be on either side"):
        seen.add([packed.hex()])
    for file in tmp_path.iterdir():
        with pytest.raises(JobError, match="padding may be on either side"):
            seen.import_file(file, header=file.suffix == ".hex" or None).wait()
    seen.import_file(tmp_path / "codes.parquet", encoding="packbits").wait()
    assert seen.check(["0a1", "a10"]) == seen.check(["00a1", "0a10"], "hex") == [True, False]
