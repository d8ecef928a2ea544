"""Credentials reach no log and no stranger."""

import shutil
import socket
import ssl
import subprocess
from urllib.parse import urlsplit

import httpx2
import pytest

from servers import hosted, nginx
from streamcss import ArgumentError, GreedySelection, InstrumentError, Retry, StreamCSSError
from streamcss_adapters import RemoteInstrument, Session, instrument_app, synthetic
from support import Rig, serving

M = synthetic.low_rank((10, 12), 2, noise=0.1)


@pytest.mark.parametrize(
    "words",
    [
        "postgres://lab:s3cret@db/assays",
        "https://lab:s3cret/x@lims/run",
        "https://lab:p@s3cret@lims/run",
        "https://s3cret@lims/run",
        "cannot reach lab:s3cret@lims",
        "GET /plates?id=4&api_key=s3cret failed",
        "https://store/x?sv=1&sig=s3cret",
        "{'Authorization': 'Bearer s3cret'}",
        "Authorization: Basic s3cret",
        "{'X-Api-Key': 's3cret'}",
        "Server=db;Uid=lab;Pwd=s3cret;",
        "connect(password='my s3cret')",
    ],
)
@pytest.mark.parametrize("wrap", [lambda rig: rig, lambda rig: Retry(rig, attempts=1)])
async def test_an_exceptions_credentials_are_not_logged(tmp_path, words, wrap):
    rig, events = Rig(M, fail=lambda *_: ConnectionError(f"clogged: {words}")), []
    async with Session(wrap(rig), tmp_path / "run.db") as session:
        with pytest.raises((ConnectionError, StreamCSSError)):
            await session.drive(GreedySelection(M.shape, 2, budget=0.5), on_event=events.append)
    for log in (repr(events).encode(), (tmp_path / "run.db").read_bytes()):
        assert b"clogged" in log
        assert b"s3cret" not in log


def test_a_token_goes_to_another_machine_in_the_clear_only_if_that_is_allowed(monkeypatch):
    monkeypatch.setenv("STREAMCSS_TOKEN", "a-long-enough-token")
    with pytest.raises(ArgumentError, match="allow_http"):
        RemoteInstrument("http://reader.invalid")
    RemoteInstrument("http://reader.invalid", allow_http=True)  # which does not connect yet


@pytest.mark.parametrize("header", ["Forwarded", "X-Forwarded-For", "X-Real-IP", "Via"])
def test_without_a_token_a_forwarded_request_is_refused(header):
    with hosted(instrument_app(rig := Rig(M)), proxy_headers=False) as url:
        headers = {header: "192.0.2.1", "Idempotency-Key": "a"}
        body = {"rows": [0], "cols": [0]}
        reply = httpx2.post(f"{url}/v1/measure", json=body, headers=headers, trust_env=False)
    assert (reply.status_code, rig.calls) == (403, 0)


def test_so_is_one_by_http_1_0():
    with (
        hosted(instrument_app(Rig(M))) as url,
        socket.create_connection(("127.0.0.1", urlsplit(url).port)) as link,
    ):
        link.sendall(b"GET /v1/describe HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")
        assert b" 403 " in link.recv(100)


async def test_a_real_proxy_that_names_its_client_is_refused(tmp_path):
    with hosted(instrument_app(Rig(M)), proxy_headers=False) as url:
        passing = f"proxy_pass {url}; proxy_set_header X-Forwarded-For $remote_addr;"
        with (
            nginx(tmp_path, f"location / {{ {passing} }}") as front,
            pytest.raises(InstrumentError, match="through a proxy"),
        ):
            await RemoteInstrument(front).__aenter__()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
async def test_a_certificate_that_fails_the_strict_checks_is_named_as_that(tmp_path, monkeypatch):
    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)

    # As labs have long made them: the authority has no keyUsage.
    new = "req -x509 -newkey rsa:2048 -nodes -days 2"
    openssl(f"{new} -subj /CN=lab -keyout ca.key -out ca.pem")
    signed = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1"
    openssl(f"{new} -subj /CN=reader -keyout key.pem -out cert.pem {signed}")
    usual = ssl.create_default_context

    def as_in_python_3_13():
        (context := usual()).verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    (source := tmp_path / "m.csv").write_text("1,2\n3,4.5\n")
    files = "--certfile", tmp_path / "cert.pem", "--keyfile", tmp_path / "key.pem"
    with serving(source, *files) as url, pytest.raises(InstrumentError, match="keyUsage") as error:
        await RemoteInstrument(url).__aenter__()
    assert "SSL_CERT_FILE" not in str(error.value)
