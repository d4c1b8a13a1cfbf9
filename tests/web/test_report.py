from streamd.findings.records import Findings
from streamd.web.report.page import write_report
from tests.support.records import alert
from tests.web.casework import RING, START, TAG, body_of, open_case


def report_of(folder, rows=None, **settings):
    folder.mkdir(exist_ok=True)
    write_report(folder / "report.html", open_case(folder, rows, **settings))
    return (folder / "report.html").read_text()


def test_names_and_tags_are_text(tmp_path):
    body = body_of(report_of(tmp_path))
    assert {*RING, TAG} <= set(body.itertext())
    assert not {"img", "script"} & {element.tag for element in body.iter()}


def test_the_ring_is_drawn_and_each_alert_is_on_the_timeline(tmp_path):
    context = open_case(tmp_path)
    write_report(tmp_path / "report.html", context)
    body = body_of((tmp_path / "report.html").read_text())
    ring = body.find(f".//*[@id='{context.history.communities(member='=1+1')[0].id}']")
    assert len(ring.findall(".//circle")) == len(ring.findall(".//polygon")) == 5
    bars = body.findall(".//*[@class='tracks']//rect/title")
    assert sum(int(bar.text.split()[0]) for bar in bars) == context.history.count_alerts() > 0


def test_the_same_log_gives_the_same_bytes(tmp_path):
    assert report_of(tmp_path / "one") == report_of(tmp_path / "two")


def test_it_links_outside_only_to_the_configured_explorer(tmp_path):
    def links(report):
        return {a.get("href") for a in body_of(report).iter("a") if a.get("href")[0] != "#"}

    assert not links(report_of(tmp_path / "plain"))
    settings = {"dashboard.transaction_url": "https://explorer.example/tx/{}"}
    assert "https://explorer.example/tx/tx%2F14" in links(report_of(tmp_path, **settings))


def test_an_empty_replay_says_that_nothing_was_found(tmp_path):
    assert "No rule fired." in report_of(tmp_path, [])


def test_a_rise_in_severity_lifts_an_alert_and_has_its_time(tmp_path):
    context = open_case(tmp_path, [])
    raised = alert("old", time=START, raised_from="info", raised_time=START + 7200)
    context.history.record(Findings(alerts=(raised, alert("new", time=START + 3600))))
    write_report(tmp_path / "report.html", context)
    times = body_of((tmp_path / "report.html").read_text()).findall(".//td/time")
    assert [it.text for it in times] == ["2023-11-15 00:13:20 UTC", "2023-11-14 23:13:20 UTC"]
    assert "fired 2023-11-14 22:13:20 UTC · raised from info" in times[0].get("title")
