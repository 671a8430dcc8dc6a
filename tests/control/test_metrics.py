import random

from prometheus_client.parser import text_string_to_metric_families

from syncd.control.dashboard import token
from tests.control.support import Dashboard
from tests.support.devices import wait_for


def scrape(dashboard):
    """Values by name and label values, the labels being in alphabetical order."""
    text = dashboard.request("/metrics", headers=dashboard.bearer(token.METRICS)).text
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_the_metrics_follow_a_transfer_an_outage_and_a_pause(pair, request):
    a, b = pair
    a.put("private-name", random.Random(1).randbytes(100_000))
    b.start()
    dashboard = Dashboard(a).start()
    wait_for(lambda: scrape(dashboard)["syncd_in_sync",])

    seen = scrape(dashboard)
    assert seen["syncd_folder_files", "f"] == seen["syncd_changed_files_total", "f"] == 1
    assert seen["syncd_folder_size_bytes", "f"] == seen["syncd_changed_bytes_total", "f"] == 100_000
    assert seen["syncd_method_files_total", "f", "whole"] == seen["syncd_peer_connected", "b"] == 1
    assert seen["syncd_peer_received_bytes_total", "b"] < 100_000 < seen["syncd_peer_sent_bytes_total", "b"]
    assert "private-name" not in str(seen)
    manual = (request.config.rootpath / "docs/dashboard.md").read_text()
    assert [name for name, *_ in seen if name.startswith("syncd_") and f"`{name}`" not in manual] == []

    b.stop()
    wait_for(lambda: not scrape(dashboard)["syncd_peer_connected", "b"])
    seen = scrape(dashboard)
    assert (seen["syncd_folder_in_sync", "f"], seen["syncd_folder_problems", "f"]) == (0, 1)

    dashboard.post("pause", folder="f", paused=True)
    seen = scrape(dashboard)
    assert (seen["syncd_folder_state", "f", "paused"], seen["syncd_folder_state", "f", "ready"]) == (1, 0)
    assert ("syncd_folder_files", "f") not in seen
