import contextlib
import functools
import http.server
import io
import os
import threading
import time
import zipfile

import pytest

from skquantpanel.datasets import fetch_french


def archive(value):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        file.writestr("Toy.CSV", f",A\n200101,{value}\n\nYearly\n,A\n2001,9.5\n")
    return buffer.getvalue()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        body, pause = server.body, server.pause
        with contextlib.suppress(ConnectionError):
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(body) + server.shortfall))
            self.end_headers()
            for start in range(0, len(body), 10):
                time.sleep(pause)
                self.wfile.write(body[start : start + 10])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(requests=[], body=archive(1.5), status=200, shortfall=0, pause=0)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def fetch(server, tmp_path):
    url = f"http://127.0.0.1:{server.server_port}/ftp"
    return functools.partial(fetch_french, base_url=url, cache_dir=tmp_path)


def test_downloads_once_until_refreshed(fetch, server, tmp_path):
    assert fetch("Toy")["A"].tolist() == [1.5]
    server.body = archive(2.5)
    assert fetch("Toy_CSV.zip")["A"].tolist() == [1.5]
    assert fetch("Toy", table="yearly")["A"].tolist() == [9.5]
    assert server.requests == ["/ftp/Toy_CSV.zip"]
    assert fetch("Toy", refresh=True)["A"].tolist() == [2.5]
    assert os.listdir(tmp_path) == ["Toy_CSV.zip"]


@pytest.mark.parametrize(
    ("fault", "options", "error", "message"),
    [
        ({"status": 404}, {}, ValueError, "check the name"),
        ({"status": 503}, {}, OSError, "503"),
        ({"body": b"<html>Busy</html>"}, {}, ValueError, "HTML"),
        ({"body": b",A\n2001,1.5\n"}, {}, ValueError, "not a zip"),
        ({"body": archive(1.5)[:-9]}, {}, ValueError, "truncated"),
        ({"body": archive("oops")}, {"table": 1}, ValueError, "line 2"),
        ({"shortfall": 5}, {}, OSError, "5 bytes early"),
        ({}, {"max_bytes": 50}, ValueError, "max_bytes=50"),
        ({"pause": 0.3}, {"timeout": 0.05}, OSError, "timed out"),
        ({"pause": 0.02}, {"timeout": 0.1}, OSError, "timed out"),
    ],
)
def test_bad_download_leaves_the_cache_alone(
    fetch, server, tmp_path, fault, options, error, message
):
    fetch("Toy")
    vars(server).update(fault)
    for name in ("Toy", "Other"):
        with pytest.raises(error, match=message):
            fetch(name, refresh=True, **options)
    assert os.listdir(tmp_path) == ["Toy_CSV.zip"]
    assert fetch("Toy")["A"].tolist() == [1.5]


def test_failed_write_leaves_no_file(fetch, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        fetch("Toy")
    assert os.listdir(tmp_path) == []


def test_damaged_cache_says_how_to_recover(fetch, tmp_path):
    (tmp_path / "Toy_CSV.zip").write_bytes(archive(1.5)[:40])
    with pytest.raises(ValueError, match="refresh=True"):
        fetch("Toy")
    assert fetch("Toy", refresh=True)["A"].tolist() == [1.5]


def test_cache_folder_from_the_environment(fetch, tmp_path, monkeypatch):
    monkeypatch.setenv("SKQUANTPANEL_DATA", str(tmp_path / "new" / "folder"))
    fetch("Toy", cache_dir=None)
    assert os.listdir(tmp_path / "new" / "folder") == ["Toy_CSV.zip"]


@pytest.mark.parametrize("name", ["", "..", "../Toy", "a/b", "a\\b", "C:Toy", "Toy\n", "Toy?x"])
def test_name_cannot_be_a_path(fetch, server, name):
    with pytest.raises(ValueError, match="name must be"):
        fetch(name)
    assert server.requests == []
