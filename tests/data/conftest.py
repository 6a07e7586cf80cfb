import pytest

import motes


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it."""

    def read(content, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return motes.read_data(path, **options)

    return read


@pytest.fixture
def refusal(read):
    """The words in which a file is refused."""

    def refusal(content, **options):
        with pytest.raises(motes.DataError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal
