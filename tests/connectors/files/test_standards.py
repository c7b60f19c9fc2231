"""NEM12, Green Button and MQTT captures."""

import json

import pytest
from file_cases import read

from metercast.agent.config import Config
from metercast.connectors.domain.errors import InputError


def nem12(day_values=48):
    return [
        "100,NEM12,202603160000,A,B",
        "200,NMI1,E1B1Q1,E1,E1,N1,S1,Wh,30,",
        f"300,20260314,{'500,' * day_values}V,,,,",
        "400,1,1,S14,,",
        "400,2,2,N,,",
        "400,3,48,A,,",
        "200,NMI1,E1B1Q1,B1,B1,N1,S1,KWH,30,",
        f"300,20260314,{'.125,' * 48}A,,,,",
        "200,NMI1,E1B1Q1,Q1,Q1,N1,S1,kVArh,30,",
        f"300,20260314,{'9,' * 48}A,,,,",
        "900",
    ]


def test_nem12_is_import_minus_export_in_market_time():
    result = read(nem12(), "Australia/Sydney")
    assert (result.start, result.kw) == ("2026-03-13T14:00:00Z", {"NMI1": [0.75, None] + [0.75] * 46})
    assert result.quality["NMI1"][:3] == "eum"


def test_a_short_nem12_day_is_refused():
    with pytest.raises(InputError, match=r"line 3 .* 47 values"):
        read(nem12(47))


def test_nem12_days_never_go_to_the_register_before_a_damaged_one():
    lines = nem12()
    lines[6] = lines[6].replace("200", "2O0")
    with pytest.raises(InputError, match="line 7"):
        read(lines)


def test_nem12_may_hold_comments():
    lines = nem12()
    assert read([*lines[:2], "# exported today", *lines[2:]]).kw == read(lines).kw


def green_button(*registers):
    types, blocks = "", ""
    for number, (flow, uom, power, values) in enumerate(registers):
        reading = f"UsagePoint/7/MeterReading/{number}"
        types += (
            f'<entry><link rel="self" href="ReadingType/{number}"/><content><ReadingType>'
            f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>{power}</powerOfTenMultiplier>"
            f"<uom>{uom}</uom></ReadingType></content></entry>"
        )
        rows = "".join(
            f"<IntervalReading><timePeriod><duration>900</duration><start>{1773446400 + 900 * index}</start>"
            f"</timePeriod><value>{value}</value></IntervalReading>"
            for index, value in enumerate(values)
        )
        blocks += (
            f'<entry><link rel="self" href="{reading}"/><link rel="related" href="ReadingType/{number}"/>'
            f'<content><MeterReading/></content></entry><entry><link rel="self" href="{reading}/IntervalBlock/1"/>'
            f"<content><IntervalBlock>{rows}</IntervalBlock></content></entry>"
        )
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{types}{blocks}</feed>'


def test_green_button_follows_links_to_each_registers_unit():
    result = read(green_button((1, 72, -3, [500_000, 250_000]), (19, 72, 0, [0, 750]), (1, 169, 0, [5, 5])))
    assert (result.start, result.kw) == ("2026-03-14T00:00:00Z", {"meter": [2, -2]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (green_button((1, 72, 0, [1]))[:-30], "cut short"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><feed>&b;</feed>', "entities"),
        ("<feed><entry/></feed>", "not a Green Button"),
    ],
)
def test_unusable_xml_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def capture(topic, payloads):
    stamps = (f"2026-03-02T11:{15 * index:02}:00.000000Z+0100" for index in range(4))
    records = zip(stamps, payloads, strict=False)
    return [json.dumps({"tst": tst, "topic": topic, "retain": 0, "payload": payload}) for tst, payload in records]


def test_a_capture_cut_short_is_metered_like_live_messages():
    result = read(
        [*capture("metercast/in/a", ['{"total_kwh": 5}', {"total_kwh": 5.25}, '{"total_kwh": 5.75}']), '{"ts']
    )
    assert (result.start, result.kw) == ("2026-03-02T10:00:00Z", {"a": [1, 2]})
    assert "line 4" in result.notes


def test_a_captures_keys_may_come_in_any_order():
    lines = capture("metercast/in/a", ['{"power_w": 600}'] * 3)
    assert read([json.dumps(json.loads(line), sort_keys=True) for line in lines]).kw == {"a": [0.6, 0.6]}


def test_a_capture_of_other_topics_needs_the_config():
    lines = capture("plug/power", ["600", "300", "0"])
    with pytest.raises(InputError, match=r"-c.*'plug/power'"):
        read(lines)
    config = Config.model_validate({"meters": [{"id": "plug", "channels": [{"topic": "plug/power"}]}]})
    assert read(lines, config=config).kw == {"plug": [0.6, 0.3]}
