import os

import pandas as pd
import pytest

from experiments.benchmarks import cores

pytestmark = [
    pytest.mark.usefixtures("optimised"),
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
        reason="needs two Linux cores",
    ),
]


def test_the_quick_form_times_a_process_on_one_core_and_one_on_two(tmp_path, monkeypatch):
    allowed, pinned, pin = os.sched_getaffinity(0), [], cores.pinned_process

    def watched(chosen):
        process = pin(chosen)
        pinned.append(process.submit(os.sched_getaffinity, 0).result())
        return process

    def with_known_times(timings, **_):
        for timing in timings:
            timing.call()
        return [timing._replace(seconds=seconds) for timing, seconds in zip(timings, [4, 2.5], strict=True)]

    monkeypatch.setattr(cores, "pinned_process", watched)
    monkeypatch.setattr(cores, "time_in_turn", with_known_times)
    cores.main(["--quick", "--out", str(tmp_path)])
    assert [len(each) for each in pinned] == [1, 2] and os.sched_getaffinity(0) == allowed
    # The quick form solves 8 seeds.
    row = pd.read_csv(tmp_path / "cores.csv", index_col="workload").loc["batch of seeds"]
    assert row.to_dict() == pytest.approx({"runs/s, one core": 2, "runs/s, two cores": 3.2, "ratio": 1.6})
    assert pd.read_csv(tmp_path / "black_box.csv")["µs per value"].notna().tolist() == [True]
