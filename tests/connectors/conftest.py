import pytest

from connectors.formats import streams
from connectors.sources.files import decoding as files_decoding
from tests.support.inputs import read_paths


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes from a file whose name says nothing of its format."""

    def read(content, **settings):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_paths(path, **settings)

    return read


@pytest.fixture
def block_bytes(monkeypatch):
    """Sets how much is read at a time, so that a small file has many blocks."""

    def set_size(size):
        monkeypatch.setattr(streams, "BLOCK_BYTES", size)
        monkeypatch.setattr(files_decoding, "BLOCK_BYTES", size)

    return set_size
