import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from refield import InputError
from refield.io import read_result
from refield.real.sources import PublicFile, check_copy, public_files
from workflows import snakemake

CONTENT = bytes(range(256)) * 1000
PINNED = PublicFile("a/b.dat", "owner/name", "abc", "data/b c", hashlib.sha256(CONTENT).hexdigest())
ROUTE = "/owner/name/abc/data/b%20c"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if len(self.server.requests) <= self.server.busy:
            return self.send_error(503)
        if self.path not in self.server.files:
            return self.send_error(404)
        content = self.server.files[self.path]
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: self.server.cut])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("refield.real.sources._PAUSES", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.cut, server.busy = {}, [], None, 0
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def workflow(folder, *arguments, real):
    config = ["--config", "scale=smoke", "papers=zaroubi2002", f"real={real}"]
    return snakemake(folder, *arguments, *config)


def test_a_file_is_fetched_from_its_pinned_address(server, tmp_path):
    server.files[ROUTE] = CONTENT
    PINNED.download(server.address + "/", tmp_path / "b.dat")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [CONTENT]


@pytest.mark.parametrize(
    ("files", "cut", "message"),
    [
        ({ROUTE: CONTENT[::-1]}, None, "not the pinned file"),
        ({ROUTE: CONTENT}, 100_000, "cut off after 100000 of 256000 bytes"),
        ({}, None, "404"),
    ],
    ids=["checksum", "cut", "missing"],
)
def test_a_bad_download_leaves_nothing(files, cut, message, server, tmp_path):
    server.files, server.cut = files, cut
    with pytest.raises(InputError, match=message):
        PINNED.download(server.address, tmp_path / "b.dat")
    assert not list(tmp_path.iterdir())


def test_a_busy_server_is_asked_again_but_not_for_ever(server, tmp_path):
    server.files[ROUTE], server.busy = CONTENT, 5
    with pytest.raises(InputError, match="503"):
        PINNED.download(server.address, tmp_path / "b.dat")
    PINNED.download(server.address, tmp_path / "b.dat")
    assert (len(server.requests), (tmp_path / "b.dat").read_bytes()) == (6, CONTENT)


def test_a_changed_copy_is_refused(tmp_path):
    path = tmp_path / "cosmos_hst" / "xray.txt"
    path.parent.mkdir()
    path.write_text("Something else")
    with pytest.raises(InputError, match=r"xray\.txt: its sha256"):
        check_copy(path)


def test_the_pins_are_those_of_the_real_files(real_data):
    assert all(pinned.matches(real_data / name) for name, pinned in public_files().items())


def test_only_the_target_real_downloads_and_it_needs_every_pinned_file(server, tmp_path):
    real = {"address": server.address}
    assert "rule real_" not in workflow(tmp_path, "--dry-run", real=real)
    planned = workflow(tmp_path, "real", "--dry-run", real=real)
    assert all(f"output: results/downloads/{name}" in planned for name in public_files())


def test_wmap_from_a_server_to_its_figure(server, real_data, tmp_path):
    server.files = {
        pinned.url(""): (real_data / name).read_bytes() for name, pinned in public_files().items()
    }
    figure = "results/smoke/real/figures/wmap_maps.png"
    workflow(tmp_path, figure, real={"address": server.address})
    assert len(server.requests) == 3
    assert (tmp_path / figure).stat().st_size > 100_000
    products = tmp_path / "results/smoke/real/products"
    header = read_result(products / "wmap_wiener.fits").header
    assert header["CHI2"] / header["DOF"] == pytest.approx(1, abs=0.1)
    assert (products / "wmap_wiener.txt").read_text().startswith("$ refield wiener results/")
