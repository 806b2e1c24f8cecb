"""The limits that a container or a batch queue sets."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of

import akmlib as akm
from akmlib.runtime import memory


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/queue/job", "sys/fs/cgroup", "memory.max"),
        (
            "3:cpu:/other\n2:blkio,memory:/queue/job",
            "sys/fs/cgroup/memory",
            "memory.limit_in_bytes",
        ),
    ],
)
def test_a_parent_group_s_limit_counts_in_both_versions(tmp_path, line, folder, name):
    files = {"proc/self/cgroup": line, f"{folder}/queue/{name}": "5000\n"}
    for path, text in (files | {f"{folder}/queue/job/{name}": "max\n"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory.cgroup_limits(tmp_path) == [5000]
    assert memory.cgroup_limits(tmp_path / "nowhere") == []


def test_one_worker_at_every_firm_is_refused_before_the_firms_are_linked(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e8)
    firms = np.arange(1, 3001)
    with pytest.raises(akm.InputError, match="One worker has 3,000 firms"):
        akm.ols(panel_of(pd.DataFrame({"worker": 1, "firm": firms, "y": np.sin(firms)})))
