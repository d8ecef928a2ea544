"""The server as an outside client sees it."""

import http.client
import json
from contextlib import closing

import numpy as np
import pytest

from support import serving

GOOD = {"rows": [0, 1], "cols": [2, 0]}


def call(url, body=None, path="/v1/measure", **headers):
    headers = {"Idempotency-Key": "k1"} | {k.replace("_", "-"): v for k, v in headers.items()}
    with closing(http.client.HTTPConnection(url.removeprefix("http://"), timeout=20)) as client:
        body = json.dumps(body) if isinstance(body, dict) else body
        client.request("GET" if body is None else "POST", path, body, headers)
        response = client.getresponse()
        return response.status, json.load(response)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "m.csv"
    path.write_text(",a,b,c\nx,1,2,0.1\ny,,5,6\n")
    with serving(path, "--max-cells", 4, "--channels", 3, "--latency", 1.5) as url:
        yield url


def test_describe(url):
    status, about = call(url, path="/v1/describe")
    assert (status, about.pop("identity")[:7]) == (200, "sha256:")
    assert about == {
        "protocol": 1,
        "shape": [2, 3],
        "row_labels": ["x", "y"],
        "col_labels": ["a", "b", "c"],
        "max_cells": 4,
        "max_calls": 3,
        "max_queued": 1,
    }


def test_accepted_then_polled_and_a_key_means_one_call(url):
    assert call(url, GOOD, Prefer="wait=0")[0] == 202
    assert call(url, path="/v1/measure/k1") == (200, {"values": [0.1, None]})
    assert call(url, GOOD, Prefer="wait=0") == (200, {"values": [0.1, None]})
    assert call(url, {"rows": [0], "cols": [0]})[0] == 409
    assert call(url, path="/v1/measure/other")[0] == 404


@pytest.mark.parametrize(
    ("body", "headers", "status", "message"),
    [
        ({"rows": [2], "cols": [0]}, {}, 400, "row 2 is outside"),
        ({"rows": [0], "cols": [-1]}, {}, 400, "column -1 is outside"),
        ({"rows": [10**30], "cols": [0]}, {}, 400, "integers"),
        ({"rows": [0.5], "cols": [0]}, {}, 400, "integers"),
        ({"rows": [True], "cols": [0]}, {}, 400, "integers"),
        ({"rows": [0, 1], "cols": [0]}, {}, 400, "one length"),
        ("[" * 4000, {}, 400, "not JSON"),
        ("[]", {}, 400, "rows and cols"),
        ({"rows": [0] * 5, "cols": [0] * 5}, {}, 413, "at most 4 cells"),
        ("", {"Content_Length": str(10**10)}, 413, "bytes"),
        ([b" " * 5000], {}, 413, "bytes"),
        (GOOD | {"identity": "another"}, {}, 409, "another matrix"),
        (GOOD, {"Idempotency_Key": ""}, 400, "Idempotency-Key"),
        (GOOD, {"Host": "lab.example"}, 403, "localhost"),
        (GOOD, {"Host": "localhost.lab.example:80"}, 403, "localhost"),
        (GOOD, {"Host": "[::1"}, 403, "localhost"),
        ({"rows": [], "cols": [0]}, {"Host": "[::1]:80"}, 400, "one length"),
    ],
)
def test_bad_requests(url, body, headers, status, message):
    got, reply = call(url, body, **headers)
    assert got == status
    assert message in reply["error"]


def test_another_address_wants_a_token(cli, monkeypatch):
    monkeypatch.delenv("STREAMCSS_TOKEN", raising=False)
    assert "set STREAMCSS_TOKEN" in cli("serve", "absent.csv", "--host", "0.0.0.0").err


def test_a_server_with_a_token_does_not_buffer_a_huge_header(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMCSS_TOKEN", "s3cret")
    np.save(tmp_path / "m.npy", np.eye(3))
    with serving(tmp_path / "m.npy") as url:
        assert call(url, GOOD, Authorization="Bearer s3cret")[0] == 200
        # The refusal is uvicorn's own: plain text, unless the closing connection overtakes it.
        with pytest.raises((ConnectionError, json.JSONDecodeError)):
            call(url, GOOD, Authorization="Bearer s3cret", Padding="x" * 2**22)


@pytest.mark.slow
def test_with_a_cache_a_restart_measures_nothing_again(tmp_path):
    np.save(tmp_path / "m.npy", np.eye(3))
    for failure_rate in (0, 1):
        words = ["--cache", tmp_path / "cells.db", "--failure-rate", failure_rate]
        with serving(tmp_path / "m.npy", *words) as url:
            assert call(url, GOOD) == (200, {"values": [0, 0]})
            assert call(url, {"rows": [failure_rate], "cols": [1]}, Idempotency_Key="b")[0] == (
                503 if failure_rate else 200
            )
