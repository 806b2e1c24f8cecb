"""The limits that a container or a batch queue sets."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of

import akmlib as akm
from akmlib.runtime import memory


@pytest.mark.parametrize(
    ("line", "mount", "limit", "usage", "cache"),
    [
        ("0::/queue/job", "", "max", "current", "inactive_file"),
        (
            "3:cpu:/other\n2:blkio,memory:/queue/job",
            "memory",
            "limit_in_bytes",
            "usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_what_others_use_of_a_parent_group_is_not_free(tmp_path, line, mount, limit, usage, cache):
    queue = f"sys/fs/cgroup/{mount}/queue"
    files = {
        "proc/self/cgroup": line,
        f"{queue}/memory.{limit}": "5000\n",
        f"{queue}/memory.{usage}": "4000\n",
        f"{queue}/memory.stat": f"anon 3700\n{cache} 300\n",
        f"{queue}/job/memory.{limit}": "max\n",
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory.room_in_cgroups(tmp_path) == [1300]
    assert memory.room_in_cgroups(tmp_path / "nowhere") == []


def test_one_worker_at_every_firm_is_refused_before_the_firms_are_linked(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e8)
    firms = np.arange(1, 3001)
    with pytest.raises(akm.InputError, match="One worker has 3,000 firms"):
        akm.ols(panel_of(pd.DataFrame({"worker": 1, "firm": firms, "y": np.sin(firms)})))
