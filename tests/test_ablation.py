"""The ablation must go on turning off what it says, as the code changes."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks.ablation.devices import EVERY_DEVICE
from benchmarks.ablation.running import DESIGNS, NOTHING, replicate

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("device", EVERY_DEVICE, ids=lambda device: device.name)
def test_a_device_can_be_turned_off_and_has_its_rows(device):
    with device.turned_off():
        assert {device.needed, device.not_needed} <= set(DESIGNS)
    measured = pd.read_csv(ROOT / "benchmarks/results/ablation.csv")
    own = measured[measured.device == device.name]
    assert set(own.design) == {device.needed, device.not_needed}
    where_needed = own[own.design == device.needed]
    assert (where_needed["with"] != where_needed["without"]).any()
    assert f"| {device.name} |" in (ROOT / "docs/ablation.md").read_text("utf-8")


def test_turning_a_device_off_changes_the_analysis():
    widths = replicate("recurrent events", 0).query("figure == 'width'").set_index("without").value
    assert widths[NOTHING] > 1.5 * widths["overdispersed counts"]
