from tests.web.casework import MARKUP, TAG, body_of, client_of, layering, open_case, read


def report_of(folder, rule, rows=None, note="", **settings):
    folder.mkdir(exist_ok=True)
    with client_of(open_case(folder, rows, **settings)) as api:
        alert = read(api, "alerts", name=rule)["items"][0]
        if note:
            api.put(f"alerts/{alert['id']}/triage", json={"state": "escalated", "note": note})
        body = body_of(api.get(f"alerts/{alert['id']}/report").raise_for_status().text)
    return alert, {section[0].text: section for section in body.iter("section")}


def text(element):
    return "".join(element.itertext())


def cells(section):
    return [[text(cell) for cell in row] for row in section.findall(".//tbody/tr")]


def digests(sections):
    rows = sections["To reproduce it"].findall(".//tbody/tr")
    return {text(row[0]): text(row[2]) for row in rows}


def test_it_has_every_part_and_what_people_wrote_stays_text(tmp_path):
    alert, sections = report_of(tmp_path, "exposure", note=MARKUP)
    assert list(sections) == [
        *(
            "Summary",
            "Where it can still be frozen",
            "Notes",
            "Drawing",
            "Key addresses",
            "Parts",
            "Timeline",
            "Alerts",
        ),
        *("Paths", "Labels", "The rules that were applied", "To reproduce it", "Transfers"),
    ]
    assert alert["summary"] in text(sections["Summary"])
    assert "whatever dates were chosen" in text(sections["Summary"])
    assert cells(sections["Summary"]) == [["BTC", "100"]]
    assert cells(sections["Where it can still be frozen"]) == [
        ["Rests at addresses", "100 BTC", "3"],
        *(["right", "45 BTC"], ["left", "30 BTC"], ["mule", "25 BTC"]),
    ]
    assert alert["remarks"][0] in text(sections["Alerts"])
    assert "paid 100 BTC to mule" in text(sections["Alerts"])
    assert MARKUP in text(sections["Notes"])
    assert TAG in text(sections["Labels"])
    assert "45 BTC to right" in text(sections["Paths"])
    assert "rules.exposure.enabled = true" in text(sections["The rules that were applied"])
    ids = [text(row[4]) for row in sections["Transfers"].findall(".//tbody/tr")]
    assert ids == ["tx/15", "tx/16", "tx/17", "tx/18"]
    assert not {"img", "script", "link"} & {
        it.tag for part in sections.values() for it in part.iter()
    }


def test_fingerprints_differ_exactly_where_the_runs_do(tmp_path):
    first, same = (digests(report_of(tmp_path / name, "exposure")[1]) for name in "ab")
    _, sections = report_of(tmp_path / "c", "exposure", seed=7)
    assert first == same
    assert [name for name, digest in digests(sections).items() if digest != first[name]] == [
        "Settings"
    ]
    assert "seed = 7" in text(sections["To reproduce it"])


def test_a_large_case_is_drawn_folded_with_paths_from_its_source(tmp_path):
    _, sections = report_of(tmp_path, "laundering", layering())
    captions = sections["Drawing"].findall(".//*[@class='caption']")
    assert [it.text for it in captions] == ["Sources", "Hop 1", "Hop 2", "Cash-outs and ends"]
    assert "folded into groups" in text(sections["Drawing"])
    for path in sections["Paths"].findall(".//tbody"):
        assert (len(path), text(path[0][1]).split()[0]) == (3, "thief")
