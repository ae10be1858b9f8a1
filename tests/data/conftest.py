import os
from pathlib import Path

import pytest


@pytest.fixture
def inputs() -> Path:
    return Path(__file__).parent / "inputs"


@pytest.fixture
def tables(inputs) -> Path:
    return inputs / "tables"


@pytest.fixture
def shared_data() -> Path:
    """The folder of other people's data sets, which cannot be part of the repository."""
    folder = os.environ.get("BNBCP_DATA")
    if not folder:
        pytest.skip("set BNBCP_DATA to a folder with the data sets, such as gdelt.mat")
    if not Path(folder).is_dir():
        pytest.skip(f"BNBCP_DATA names {folder}, which is not a folder")
    return Path(folder)


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write_file(content: str | bytes, name: str = "data.csv") -> Path:
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture(scope="session")
def cells():
    """A tensor's nonzeros as a dict from labels to counts."""

    def as_dict(tensor) -> dict:
        rows = tensor.to_frame().itertuples(index=False)
        return {tuple(row[:-1]): row[-1] for row in rows}

    return as_dict
