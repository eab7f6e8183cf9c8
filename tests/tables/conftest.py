import warnings

import pytest

import jaxrecon as rc
from jaxrecon._tables import TableNote


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, a path or a frame. The notes must be exactly those named in `notes`."""

    def read(source, notes=(), **options):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "table.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = rc.read_table(source, **options)
        told = [str(warning.message) for warning in caught]
        assert all(warning.category is TableNote for warning in caught), told
        assert len(told) == len(notes), told
        assert all(any(part in message for message in told) for part in notes), told
        return data

    return read
