"""The paper's series, from a stand-in server on loopback."""

import hashlib
import http.server
import socket
import threading

import pytest
from series_files import assert_holds, made_table

from buq_dask import BadInput, open_series
from buq_dask.series.sources import fetch

TABLE = made_table()
CONTENT = TABLE.rename_axis(None).to_csv().encode()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BUQ_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = 0, 200, CONTENT
        monkeypatch.setenv("BUQ_HILBERS2020_URL", f"http://127.0.0.1:{server.server_port}/a.csv")
        blob = hashlib.sha1(f"blob {len(CONTENT)}\0".encode() + CONTENT)
        monkeypatch.setattr(fetch, "GIT_BLOB_ID", blob.hexdigest())
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_the_id_is_the_one_that_git_gives(cache, server, monkeypatch):
    monkeypatch.setattr(fetch, "GIT_BLOB_ID", "3b18e512dba79e4c8300dd08aeb37f8e728b8dad")
    cache.mkdir()
    (cache / "hilbers2020.csv").write_bytes(b"hello world\n")
    assert fetch.fetch_hilbers2020() == cache / "hilbers2020.csv"
    assert server.requests == 0


def test_it_is_downloaded_once_and_again_if_the_copy_changes(cache, server):
    for _ in range(2):
        assert_holds(open_series("hilbers2020"), TABLE)
    assert server.requests == 1
    (cache / "hilbers2020.csv").write_bytes(CONTENT[:-50])
    assert_holds(open_series("hilbers2020"), TABLE)
    assert server.requests == 2


@pytest.mark.parametrize(
    ("status", "content", "message"),
    [
        (200, CONTENT.replace(b"2019", b"2018"), "not the paper's file"),
        (200, CONTENT[:500], "could not be downloaded"),
        (404, CONTENT, "could not be downloaded"),
    ],
    ids=["changed", "cut short", "not found"],
)
def test_a_bad_download_is_not_kept(cache, server, status, content, message):
    server.status, server.content = status, content
    with pytest.raises(BadInput, match=message):
        open_series("hilbers2020")
    assert not list(cache.iterdir())


def test_offline_the_command_says_what_to_do(cache, buq, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/a.csv"
        monkeypatch.setenv("BUQ_HILBERS2020_URL", url)
        done = buq("data", "fetch")
    assert done.returncode == 2
    for part in (f"download {url}", str(cache / "hilbers2020.csv"), "series: synthetic"):
        assert part in done.stderr
