"""Files as people, Windows and spreadsheets save them give the clean file's values, or a message."""

import gzip
import json
import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.parsing.text import read_xml
from csmap_jax.formats.tracks.reader import read_tracks

pytestmark = pytest.mark.filterwarnings("error")

START = datetime(2024, 3, 25, 13, 0, 0, tzinfo=UTC)
HEADER = "track_id,time,x,y,agent_type"
XY = [[1234.5, -0.25], [1240.125, 3.0], [1250.0, 6.5]]
ROWS = [f"K\u00f6ln,{START.timestamp() + i:.0f},{x},{y},car" for i, (x, y) in enumerate(XY)]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"

SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "end mark": lambda text: text.encode() + b"\x1a",
}
TYPED = {
    "title": "Export of x, y\n\nsep=,\n" + CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": re.sub(r";1(\d{3},)", r";1.\1", CLEAN.replace(",", ";").replace(".", ",")),
    "grouped in quotes": re.sub(r",1(\d{3}\.\d+)", r',"1,\1"', CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "# " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "names": CLEAN.replace(HEADER, "Track ID,TIME,X (m),Y (m),Agent-Type").replace("car", " CAR"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted and padded": re.sub(r"[^,\n]+", r'"\g<0>" ', CLEAN),
    "pasted": CLEAN.replace("ln,", "ln\u00a0\u200b,", 1).replace("\u00f6", "o\u0308", 1),
    "minus": CLEAN.replace("-", "\u2212"),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "joined": "\n".join([HEADER, ROWS[0], ",,,,", "# Tuesday", "\ufeff" + HEADER, *ROWS[1:]]),
    "delimiters in names": CLEAN.replace("car", "car,1,2").replace("type", 'type,"a;b",|v|'),
    "trailing commas": CLEAN.replace("car\n", "car,,\n"),
}
CLOCKS = {
    **{
        f"epoch {scale}": lambda t, scale=scale: int(t.timestamp()) * scale for scale in (10**3, 10**6, 10**9)
    },
    "mixed units": lambda t: int(t.timestamp()) * 1000**t.second,
    "zones": lambda t: t.astimezone(timezone(timedelta(hours=t.second))).isoformat(),
    **{
        form: lambda t, form=form: t.strftime(form)
        for form in (
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%d.%m.%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d %b %Y %X",
            "%Y%m%d%H%M%S",
        )
    },
}


@pytest.fixture
def read(tmp_path):
    def run(content, **settings):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        (track,), _ = read_tracks(tmp_path, config={"files": settings})
        return track.name, track.xy.tolist(), (track.times - START.timestamp()).tolist()

    return run


EXPECTED = ("t/K\u00f6ln", XY, [0, 1, 2])


@pytest.mark.parametrize("form", SAVED)
def test_however_a_file_is_saved(read, scene, tmp_path, form):
    assert read(SAVED[form](CLEAN)) == EXPECTED
    poses = scene.csv()
    for path in (poses, scene.hdmapnet(), scene.drive_file()):
        path.write_bytes(SAVED[form](path.read_text()))
        if path != poses:
            assert scene.error(*read_drives(path, poses=poses)) < 1e-9
    (tmp_path / "a.xml").write_bytes(SAVED[form]('<?xml version="1.0" encoding="UTF-8"?>\n<a b="\u00f6"/>\n'))
    assert read_xml(tmp_path / "a.xml").get("b") == "\u00f6"


@pytest.mark.parametrize("form", TYPED)
def test_however_a_table_is_typed(read, form):
    assert read(TYPED[form]) == EXPECTED


@pytest.mark.parametrize("form", CLOCKS)
def test_however_times_are_written(read, scene, form):
    def written(seconds):
        return CLOCKS[form](datetime.fromtimestamp(seconds, UTC))

    assert read(re.sub(r"\d{10}", lambda match: str(written(int(match[0]))), CLEAN)) == EXPECTED
    seconds = [START.timestamp() + i for i in range(3)]
    records = [
        record | {"time": written(time)} for record, time in zip(scene.records(), seconds, strict=False)
    ]
    assert read_drives(scene.drive_file(records))[0].times.tolist() == seconds


def test_json_in_any_case_with_numbers_in_quotes(scene):
    for path in (scene.drive_file(), scene.submission(), scene.hdmapnet()):
        text = re.sub(r'"[a-z_]+"', lambda match: match[0].title().replace("_", " "), path.read_text())
        path.write_text(re.sub(r"(?<=[ \[])-?\d[\d.e-]*", r'"\g<0>"', text))
        assert scene.error(*read_drives(path, poses=scene.csv())) < 1e-9
    (scene.folder / "list.json").write_text(json.dumps(scene.records(), indent=2))
    assert scene.error(*read_drives(scene.folder / "list.json")) < 1e-9


def test_spreadsheet_day_numbers_are_not_taken_for_seconds(read):
    days = [f"{45376 + 13 / 24 + i / 86400},{15 * i},0" for i in range(3)]
    with pytest.warns(CsmapWarning, match="--time-unit days"):
        np.testing.assert_allclose(read("\n".join(["time,x,y", *days]))[2], [0, 1, 2], atol=1e-4)


def test_names_that_differ_only_in_form_are_one(read, scene):
    assert read("id,t,x,y,frame_id\n7,0,0,0,map\n7.0,1,5,0,map")[:2] == ("t/7", [[0, 0], [5, 0]])
    records = [record | {"city": "S\u00e3o Paulo"} for record in scene.records()]
    records[0]["city"], records[1]["city"] = "S\u00c3O\u00a0PAULO\0", None
    assert [drive.city for drive in read_drives(scene.drive_file(records))] == ["S\u00e3o Paulo"]


def test_code_pages(read, tmp_path):
    with pytest.warns(CsmapWarning, match="not UTF-8.*--encoding"):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
        assert read(CLEAN.encode().replace(b"\xc3\xb6", b"\xf6", 1)) == EXPECTED
        assert read(CLEAN.replace("\u00f6", "\u00fc").encode("cp850"))[1:] == EXPECTED[1:]  # not Windows-1252
    assert (
        read(CLEAN.replace("K\u00f6ln", "\u0141eba").encode("cp1250"), encoding="cp1250")[0] == "t/\u0141eba"
    )
    (tmp_path / "a.xml").write_bytes(
        '<?xml version="1.0" encoding="Shift_JIS"?><a b="\u8eca"/>'.encode("shift_jis")
    )
    assert read_xml(tmp_path / "a.xml").get("b") == "\u8eca"


def test_what_is_ambiguous_is_refused_until_a_flag_settles_it(read):
    numbers = "id;t;x;y\n1;0;1,234;5\n1;1;9,234;5"
    with pytest.raises(CsmapError, match=r"line 2: x '1,234' is ambiguous.*--decimal"):
        read(numbers)
    assert read(numbers, decimal="comma")[1][0][0] == 1.234
    with pytest.warns(CsmapWarning, match="8000 m/s"):
        assert read(numbers, decimal="point")[1][0][0] == 1234
    dates = "id,t,x,y\n1,03/04/2024 13:00:00,0,0\n1,03/04/2024 13:00:01,5,0"
    with pytest.raises(CsmapError, match=r"line 2: date .* is ambiguous.*--date-order"):
        read(dates)
    days = [read(dates, date_order=order)[2][0] / 86400 for order in ("day-first", "month-first")]
    np.testing.assert_array_equal(days, [9, -21])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1240.125", "1240,125", "line 3: 6 values, but the header has 5"),
        ("1240.125", "12 40", "line 3: x '12 40' is not a number"),
        (",3.0,car", "", "line 3: 3 values"),
        ("3.0,car", '3.0,"car', "line 3: a quote opens"),
        ("agent_type", "X", "two columns are called x"),
    ],
)
def test_broken_tables_name_the_line(read, old, new, cause):
    with pytest.raises(CsmapError, match=cause):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("time,x,y\n23:59:59,0,0\n00:00:00,5,0", 86_399),
        ("date,time,x,y\n2024-03-01,86399,0,0\n2024-03-02,0,5,0", 86_399),
        ("date,time,x,y\n19700102,235959,0,0\n19700103,000000,5,0", 172_799),
        ("date;time;x;y\n02.01.1970 ; 23:59:59 ;0;0\n03.01.1970 ;\t0:00:00 ;5;0", 172_799),
    ],
)
def test_times_of_day_pass_midnight(read, text, first):
    _, xy, seconds = read(text)
    assert (xy, np.add(seconds, START.timestamp()).tolist()) == ([[0, 0], [5, 0]], [first, first + 1])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("3.0,car", "3.0"),
        CLEAN + "Exported on Monday\n",
        CLEAN + "K\u00f6ln,1711371603,12",
        CLEAN + "K\u00f6ln,1711371603,1260.0,1",  # Its y may be cut short.
    ],
)
def test_short_rows_footers_and_a_cut_off_last_line_get_a_warning(read, text):
    with pytest.warns(CsmapWarning, match="1 line.* end early or are not rows"):
        assert read(text) == EXPECTED


def test_seconds_of_different_days_are_not_interleaved(tmp_path):
    rows = [f"2024-03-0{day},{600 + i + day / 4},{5 * i},{day}" for day in (1, 2) for i in range(3)]
    (tmp_path / "t.csv").write_text("\n".join(["date,time,x,y", *rows]))
    assert [track.xy[:, 1].tolist() for track in read_tracks(tmp_path)[0]] == [[1, 1, 1], [2, 2, 2]]


def test_the_decimal_flag_leaves_typed_numbers_alone(scene):
    records = [record | {"time": 1.125 + index} for index, record in enumerate(scene.records())]
    assert read_drives(scene.drive_file(records), config={"files.decimal": "comma"})[0].times[0] == 1.125


def test_heights_that_are_not_numbers_are_not_dropped_silently(read):
    with pytest.warns(CsmapWarning, match="alt does not hold plain numbers"):
        read("t,x,y,alt\n0,0,0,12 m\n1,5,0,13 m")
