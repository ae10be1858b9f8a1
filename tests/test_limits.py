import os

import psutil
import pytest

from bnbcp_ppl.support import limits


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"memory.max": "5000"}, 5000),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}, 5000),
        ("4:memory:/docker/1f", {"memory/memory.limit_in_bytes": "7000"}, 7000),
        ("4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": "7000"}, 7000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        ("", {}, None),
    ],
)
def test_the_memory_limit(tmp_path, monkeypatch, own, files, expected):
    for name, content in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert limits.machine_bytes() == (expected or psutil.virtual_memory().total)
