"""Labels as times: their spellings, each row's length, joins by the instant, and dates in reports."""

import io
from datetime import datetime, timedelta

import numpy as np
import pandas
import pytest

from gnn_lse import GridWarning, InputError, load_case
from gnn_lse.io import size_limits
from gnn_lse.io.tables.scenarios import open_scenarios

pytestmark = pytest.mark.filterwarnings("error::gnn_lse.GridWarning")

GRID = load_case("ieee9")
QUARTER = timedelta(minutes=15)
# They pass noon, midnight and the end of a month.
QUARTERS = [datetime(2025, 6, 30, 11, 30) + k * QUARTER for k in range(56)]


def table(header, labels, column="5"):
    """Each row's value is its number."""
    return "\n".join([f"{header},{column}", *(f"{label},{k}" for k, label in enumerate(labels))])


def spelt(form, times=QUARTERS):
    """In the form, 0 is the row's start and 1 its end."""
    return [form.format(start, start + QUARTER) for start in times]


@pytest.fixture
def chunks(tmp_path):
    def chunks(*contents, use="opf", size=7):
        files = []
        for name, content in zip(("pd", "qd"), contents, strict=False):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            files.append((name, tmp_path / name))
        return list(open_scenarios(GRID, size, None, files, use=use)[1])

    return chunks


@pytest.fixture
def minutes(chunks):
    """Each row's length, or None if the labels give none."""

    def minutes(content):
        found = chunks(content)
        return found[0].lengths and [round(60 * hours, 6) for each in found for hours in each.lengths.hours]

    return minutes


@pytest.fixture
def paired(chunks):
    """For each row of the first file, the number of the second's."""

    def paired(first, second):
        return [int(value) for each in chunks(first, second, use=None) for value in each.scenarios.qd[:, 4]]

    return paired


ISO = table("time", spelt("{0}"))
SERIALS = [(start - datetime(1899, 12, 30)) / timedelta(days=1) for start in QUARTERS]
SPELLINGS = [
    ("time", "{0:%Y-%m-%dT%H:%M}"),
    ("time", "{0:%Y/%m/%d %H:%M}"),
    ("time", "{0:%Y.%m.%d %H:%M:%S}.000"),
    ("time", "{0:%Y%m%dT%H%M%S}"),
    ("time", "{0:%Y%m%d%H%M}"),
    ("time", "{0:%Y%m%d:%H%M}"),
    ("time", "{0:%m/%d/%Y %I:%M %p}"),
    ("time", "{0.month}/{0.day}/{0:%y} {0.hour}:{0:%M}"),
    ("time", "{0:%m/%d/%Y %I:%M:%S\u202f%p}"),
    ("time", "{0:%d/%m/%Y  %H:%M}"),
    ("time", "{0:%d-%m-%Y %Hh%M}"),
    ("time", "{0:%d.%m.%y %H.%M}"),
    ("Zeit", "{0:%d.%m.%Y %H:%M} Uhr"),
    ("time", "{0:%d-%b-%y %H:%M}"),
    ("time", "{0:%d%b%Y:%H:%M:%S}"),
    ("time", '"{0:%A, %B %d, %Y %I:%M %p}"'),
    ("time", "{0:%a %b %d %H:%M:%S %Y}"),
    ("scenario", "{0:%d %B %Y %H:%M}"),
    ("", "{0}"),
    ("time", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
    ("MTU", "{0:%d/%m/%Y %H:%M:%S} \u2013 {1:%d/%m/%Y %H:%M:%S}"),
    ("interval", "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}"),
    ("time", "{0:%Y-%m-%d %H:%M}-{1:%H:%M}"),
    ("time", "{0:%m/%d/%Y %I:%M %p} to {1:%I:%M %p}"),
    ("scenario", "{0} {1}"),
    ("Date,Time", "{0:%m/%d/%Y,%I:%M %p}"),
    ("Time,Date", "{0:%H:%M,%Y%m%d}"),
    ("Date,Time", "{0:%Y-%m-%d,%H%M}"),
    ("Date,Period", "{0:%d/%m/%Y,%H:%M}-{1:%H:%M}"),
    ("Datum,Anfang,Ende", "{0:%d.%m.%Y,%H:%M},{1:%H:%M}"),
    ("Datum von,Datum bis", "{0:%d.%m.%Y %H:%M},{1:%d.%m.%Y %H:%M}"),
    ("End,Start", "{1},{0}"),
    ("From,To", "{0},{1}"),
    ("Start date,Start time,End date,End time", "{0:%Y-%m-%d,%H:%M},{1:%Y-%m-%d,%H:%M}"),
    ("Time,Interval Start,Interval End", "{0},{0},{1}"),
    ("Interval Ending", "{1}"),
    ("Year,Month,Day,Hour,Minute", "{0:%Y,%m,%d,%H,%M}"),
    ("Day,Month,Year,Time", "{0:%d,%b,%Y,%H:%M}"),
    ("scenario", "{0.year} {0.month} {0.day} {0.hour} {0.minute}"),
]
NUMBERED = {
    "Year,Month,Day,Period": [f"{t:%Y,%m,%d},{4 * t.hour + t.minute // 15 + 1}" for t in QUARTERS],
    "scenario": [f"{t.year} {t.month} {t.day} {4 * t.hour + t.minute // 15 + 1}" for t in QUARTERS],
    "DeliveryDate,DeliveryHour,DeliveryInterval": [
        f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1}" for t in QUARTERS
    ],
    "Date,Hour": [f"{t:%Y-%m-%d},{t.hour + t.minute / 60}" for t in QUARTERS],
    "Date,Time": [f"{serial // 1:.0f},{serial % 1:.6f}" for serial in SERIALS],
    "time": [f"{serial:.4f}" for serial in SERIALS],
    "timestamp": [start - timedelta(milliseconds=5 * k) for k, start in enumerate(QUARTERS)],
    "datetime": [f"{start - timedelta(milliseconds=k):%m/%d/%Y %H:%M}" for k, start in enumerate(QUARTERS)],
}


@pytest.mark.parametrize(
    ("header", "labels"),
    [*((header, spelt(form)) for header, form in SPELLINGS), *NUMBERED.items()],
    ids=lambda value: value if isinstance(value, str) else str(value[0]),
)
def test_every_spelling_gives_the_same_quarter_hours(minutes, paired, header, labels):
    assert minutes(table(header, labels)) == [15] * 56
    assert paired(ISO, table(header, labels[::-1])) == list(range(56))[::-1]


def test_workbooks_and_parquet_files_hold_times_of_their_own(minutes, paired):
    frame = pandas.DataFrame({5: range(56)}, pandas.DatetimeIndex(QUARTERS))
    split = pandas.DataFrame({"Date": frame.index.normalize(), "Time": frame.index.time, 5: range(56)})
    books = io.BytesIO(), io.BytesIO()
    frame.to_excel(books[0])
    split.to_excel(books[1], index=False)
    for content in (*(book.getvalue() for book in books), frame.rename(columns=str).to_parquet()):
        assert minutes(content) == [15] * 56 and paired(ISO, content) == list(range(56))


def clocks(text):
    return [f"2025-06-18 {clock}" for clock in text.split()]


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("time", clocks("00:00 01:00 02:00 02:15 02:30"), [60, 60, 15, 15, 15]),
        ("time", clocks("02:30 02:15 02:00 01:00 00:00"), [15, 15, 15, 60, 60]),
        ("time", clocks("02:15 00:00 02:30 01:00 02:00"), [15, 60, 15, 60, 15]),
        ("Hour Ending", clocks("01:00 02:00 02:15 02:30"), [60, 60, 15, 15]),
        ("time", clocks("22:00 23:00 23:30 24:00"), [60, 60, 30, 30]),
        ("time", clocks("09:00 09:05 09:07:30 09:10 09:15"), [5, 2.5, 2.5, 5, 5]),
        ("time", clocks("09:00 09:15 09:45 10:00"), [15] * 4),
        ("time", clocks("09:00:00 09:00:01 09:00:02"), [round(1 / 60, 6)] * 3),
        ("time", clocks("00:00 01:00 04:00 06:00 11:00"), [60, 180, 120, 300, 300]),
        ("time", [*clocks("08:00 08:30"), "2025-12-18 08:00", "2025-12-18 08:30"], [30] * 4),
        ("time", ["11:30 PM", "11:45 PM", "12:00 AM", "1 a.m.", "2 a.m."], [15, 15, 60, 60, 60]),
        ("time", ["08:00-12:00", "12:00-12:30", "23:00-00:00"], [240, 30, 60]),
        ("time", ["00:00 - 00:14", "00:15 - 00:29"], [15, 15]),
        ("time", clocks("06:00-07:00 07:00-07:00 07:30-07:00 08:00-07:00"), [60, 30, 30, 30]),
        ("time", clocks("06:00-07:00 07:00-07:15 07:15-07:30"), [60, 15, 15]),
        ("time", ["06/18 08:00", "06/18 08:10"], [10, 10]),
        ("time", ["1750233600", "1750233900"], [5, 5]),
        ("Date,Time", [f"2025-06-18 00:00:00,{t}" for t in ("23:45:00", '"1 day, 0:00:00"')], [15, 15]),
        ("hour", [0, 0.5, 1], [30] * 3),
        ("date", ["2025-06-18", "2025-06-19"], [1440] * 2),
        ("scenario,time", ["low,08:00", "low,08:15", "high,08:00", "high,08:15"], [15] * 4),
        ("Year,Month,Day,Period", [f"2020,1,1,{k + 1}" for k in range(288)], [5] * 288),
        ("Year,Month,Day,Period", [f"2020,1,1,{k + 1}" for k in range(6)], [60] * 6),
        ("Date,Period", [f"2020-01-0{k // 48 + 1},{k % 48 + 1}" for k in range(72)], [30] * 72),
        ("Date,Period", [f"2020-01-0{k // 48 + 1},{k + 1}" for k in range(96)], [30] * 96),
        (
            "Date,Period",
            [
                f"2025-10-{day},{k + 1}"
                for day, count in ((25, 24), (26, 100), (27, 96))
                for k in range(count)
            ],
            [60] * 24 + [15] * 196,
        ),
        # These are no series, so each row counts as an hour.
        ("hour", [1, 5, 9], None),
        ("time", [0, 900, 1800], None),
        ("scenario", ["1.2.10", "2.2.10"], None),
        ("scenario", ["night 03:00", "noon 12:00", "peak 18:00"], None),
        ("time", ["2025-01-15 18:00", "2025-04-15 03:00", "2025-07-15 12:00"], None),
        ("date", ["2025-06-18", "2025-06-18", "2025-06-19", "2025-06-19"], None),
        ("time", ["08:00 - 08:15"], None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_each_row_has_its_own_length(minutes, header, labels, expected):
    assert minutes(table(header, labels)) == expected


def around(day, zone, step):
    """Two days of starts, with the one on which the clocks change."""
    return pandas.date_range(day, pandas.Timestamp(day) + timedelta(days=2), freq=step, tz=zone)[:-1]


def eia_row(start, end):
    hour = (end - start.normalize()) // timedelta(hours=1)
    stamps = (f"{each:%m/%d/%Y %I:%M:%S %p}" for each in (end, end.tz_convert("UTC")))
    return ",".join(["NYIS", f"{start:%m/%d/%Y}", str(hour), *stamps])


DOWNLOADS = {
    "Time (CET/CEST)": lambda a, b: f"{a:%d.%m.%Y %H:%M} - {a.tz_localize(None) + (b - a):%d.%m.%Y %H:%M}",
    "MTU (CET/CEST),Area": lambda a, b: (
        f"{a:%d/%m/%Y %H:%M:%S (%Z)} - {b:%d/%m/%Y %H:%M:%S (%Z)},BZN|NL"
        if a.dst() != b.dst() or a.hour == 2
        else f"{a:%d/%m/%Y %H:%M:%S} - {b:%d/%m/%Y %H:%M:%S},BZN|NL"
    ),
    "MTU (CET)": lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}",
    "Time (Europe/Oslo)": lambda a, _: f"{a:%Y-%m-%d %H:%M}",
    "Time Stamp,Time Zone,Name,PTID": lambda a, _: f"{a:%m/%d/%Y %H:%M:%S,%Z},N.Y.C.,61761",
    "Interval Start,Interval End": lambda a, b: f"{a},{b}",
    "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour": eia_row,
    "BA Code,Timestamp (Hour Ending)": lambda _, b: f"NYIS,{b:%m/%d/%Y %I} {'ap'[b.hour // 12]}.m. {b:%Z}",
    "Local Timestamp Eastern Time (Interval Ending)": lambda _, b: f"{b:%Y-%m-%d %H:%M:%S}",
    "Delivery Date,Hour Ending (ET)": lambda a, _: f"{a:%m/%d/%Y},{a.hour + 1:02}:00",
    "Data Date,Hour Number (ET)": lambda a, b: ",".join(eia_row(a, b).split(",")[1:3]),
    "datetime_beginning_ept": lambda a, _: f"{a:%m/%d/%Y %I:%M:%S %p}",
}


@pytest.mark.parametrize("season", [0, 1], ids=["spring", "autumn"])
@pytest.mark.parametrize("header", DOWNLOADS)
def test_downloads_keep_their_instants_when_the_clocks_change(minutes, paired, header, season):
    if "CET" in header or "Oslo" in header:
        starts = around(("2025-03-29", "2025-10-25")[season], "Europe/Berlin", step := QUARTER)
    else:
        starts = around(("2025-03-08", "2025-11-01")[season], "America/New_York", step := timedelta(hours=1))
    labels = [DOWNLOADS[header](start, start + step) for start in starts]
    utc = table("Time (UTC)", starts.tz_convert("UTC").tz_localize(None))
    assert minutes(table(header, labels)) == [step.seconds / 60] * len(starts)
    assert paired(utc, table(header, labels)) == list(range(len(starts)))
    assert paired(table(header, labels[::-1]), utc) == list(range(len(starts)))[::-1]


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("form", ["{0:%d.%m.%Y %H:%M}", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"])
def test_a_change_of_the_clocks_needs_no_zone(minutes, day, form):
    labels = spelt(form, around(day, "Europe/Berlin", QUARTER))
    assert minutes(table("time", labels)) == [15] * len(labels)


def test_only_the_hour_that_does_not_exist_may_have_no_values(minutes):
    rows = [
        f"30.03.2025 0{hour}:00 - 30.03.2025 0{hour + 1}:00,{'n/e' if hour == 2 else 9}" for hour in range(5)
    ]
    content = "\n".join(["MTU (CET/CEST),5", *rows])
    assert minutes(content) == minutes(content.replace("n/e", "")) == [60] * 4
    with pytest.raises(InputError, match=r"row 4, .*not a finite number"):
        minutes(content.replace("30.03", "23.03"))


@pytest.mark.parametrize(
    ("header", "form", "hours"),
    [
        ("Time (UTC+1)", "{0}", 1),
        ("Time UTC-5", "{0}", -5),
        ("Time (EST)", "{0}", -5),
        ("Time (CET)", "{0}", 2),
        ("time", "{0} GMT+5:30", 5.5),
        ("time", "{0:%Y-%m-%dT%H:%M}-0700", -7),
        ("time,UTC offset", "{0},2", 2),
        ("time,tz", "{0},Asia/Tokyo", 9),
        ("time", "{0:%a %b %d %Y %H:%M:%S} GMT+0200 (CEST)", 2),
        ("HourUTC", "{0}", 0),
    ],
)
def test_zones_are_joined_by_the_instant(paired, header, form, hours):
    local = table(header, spelt(form, [start + timedelta(hours=hours) for start in QUARTERS]))
    assert paired(table("time", spelt("{0}Z")), local) == list(range(56))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("Time (CET)", "Time (UTC)", "qd: no row matches 2025-06-30 09:30 UTC of .*written in CET"),
        ("Interval Start", "Interval End", "by the start of each row"),
    ],
)
def test_equal_labels_that_are_other_times_are_refused(paired, first, second, cause):
    with pytest.raises(InputError, match=cause):
        paired(table(first, QUARTERS), table(second, QUARTERS))


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        ("time", "Time (UTC)", "pd: its times name no known zone"),
        ("Time (UTC)", "Local time", "qd: its times name no known zone"),
        ("Time (SGT)", "Time (IST)", "no known zone"),
        ("time", "Hour Ending", "pd: its times are taken as the ends"),
    ],
)
def test_what_a_join_assumes_is_said(paired, first, second, said):
    with pytest.warns(GridWarning, match=said):
        assert paired(table(first, QUARTERS), table(second, QUARTERS)) == list(range(56))


@pytest.mark.parametrize(("labels", "said"), [([1, 2], "zones CET and UTC"), (["08:00", "x"], "'x' cannot")])
def test_a_join_that_cannot_heed_the_zones_says_so(paired, labels, said):
    with pytest.warns(GridWarning, match=f"{said}.*as text"):
        assert paired(table("Hour (CET)", labels), table("Hour (UTC)", labels)) == [0, 1]


def test_a_join_finds_a_late_difference_and_keeps_scenarios_apart(paired):
    assert paired(ISO, table("time", [*QUARTERS[:54], *QUARTERS[:53:-1]])) == [*range(54), 55, 54]
    first = table("scenario,time", ["low,08:00", "high,08:00"])
    assert paired(first, table("time,case", ["8:00 AM,High", "8:00 AM,Low"])) == [1, 0]
    with pytest.raises(InputError, match="qd: no row matches 2025-07-01 01:15 of"):
        paired(ISO, table("time", spelt("{0:%m/%d/%Y %H:%M}")[:-1]))


def test_the_order_of_day_and_month_is_mentioned_only_where_it_matters(minutes, paired):
    overnight = table(
        "time", ["01/02/2025 23:30", "01/02/2025 23:45", "02/02/2025 00:00", "02/02/2025 00:15"]
    )
    assert minutes(overnight) == [15] * 4 and paired(overnight, overnight) == [0, 1, 2, 3]
    days = [f"{day:02}/02/2025" for day in range(1, 14)]
    assert minutes(table("date", days)) == [1440] * 13  # only the last row settles it
    with pytest.warns(GridWarning, match="ambiguous.*day first, so the rows last 72 hours.*would last 3"):
        assert minutes(table("date", days[:3])) == [1440] * 3
    with pytest.warns(GridWarning, match="qd: its dates are ambiguous.*day first"):
        assert paired(table("time", ["2025-02-01 08:00"]), table("time", ["01/02/2025 08:00"])) == [0]


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        (["2025-02-28 08:00", "2025-02-30 08:00"], "2025-02-30 08:00"),
        (["13/02/2025 08:00", "02/14/2025 08:00"], "/2025 08:00"),
        (["08:00", "08:15", "later"], "later"),
        (["08:00", "08:75"], "08:75"),
        (["2025#06#18 08:00", "2025#06#18 08:15"], "2025#06#18 08:00"),
    ],
)
def test_a_label_that_is_no_time_is_named(minutes, labels, named):
    with pytest.warns(GridWarning, match=f"{named}' cannot be read as a time.*one hour"):
        assert minutes(table("time", labels)) is None


def test_periods_of_an_incomplete_day_are_a_guess_that_is_said(minutes):
    with pytest.warns(GridWarning, match="taken to have 48 periods"):
        assert minutes(table("Date,Period", [f"2025-06-18,{k + 1}" for k in range(30)])) == [30] * 30
    with pytest.warns(GridWarning, match="taken to have 24 periods"):
        assert minutes(table("Date,Period", ["2025-06-18,1", "2025-06-18,2", "2025-06-19,1"])) == [60] * 3


def test_a_long_table_has_lengths_too(tmp_path):
    rows = [f"{label},{bus},9" for bus in (5, 7) for label in spelt("{0:%m/%d/%Y %I:%M %p}")]
    (tmp_path / "t").write_text("\n".join(["time,bus,pd", *rows]))
    (chunk,) = open_scenarios(GRID, 100, tmp_path / "t", use="opf")[1]
    assert chunk.lengths.hours.tolist() == [0.25] * 56


@pytest.mark.parametrize(
    ("header", "label", "shown"),
    [
        ("Year,Month,Day,Period", "2020,4,10,1", "2020-04-10 period 1"),
        ("scenario", "2020 4 10 1", "2020-04-10 period 1"),
        ("case,Year,Month,Day,Hour,Minute", "low,2020,Apr,10,8,5", "low 2020-04-10 08:05"),
        ("Date,HE", "04/10/2020,7", "04/10/2020 hour 7"),
        ("time", "43931.34375", "2020-04-10 08:15"),
        ("time", "1586506500", "2020-04-10 08:15 UTC"),
        ("Start,End", "2020-04-10 08:00,2020-04-10 08:15", "2020-04-10 08:00"),
        ("Time Stamp,Time Zone", "04/10/2020 08:15,EDT", "04/10/2020 08:15 EDT"),
        ("Date,Time", "2020-04-10 00:00:00,08:15:00", "2020-04-10 08:15:00"),
        ("hour", "7", None),
    ],
)
def test_reports_get_dates_and_tables_the_labels_as_typed(chunks, header, label, shown):
    (chunk,) = chunks(table(header, [label]))
    assert chunk.labels == [label.replace(",", " ")] and (chunk.dates and chunk.dates[0]) == shown


def test_odd_labels_never_end_in_a_traceback(chunks, recwarn):
    pieces = [
        "2025",
        "0001",
        "9999",
        "02",
        "13",
        "31",
        "24",
        "0",
        "1e9",
        "-",
        "/",
        ".",
        ":",
        " ",
        "T",
        "+",
        "pm",
    ]
    pieces += ["2025-02-01", "08:15", "Mar", "UTC", " - ", "45826", "nan"]
    headers = ["time", "date,hour", "start,end", "year,month,day,period", "Time (CET),tz", "date,minute"]
    rng = np.random.default_rng(0)
    for header in rng.choice(headers, 30):
        cells = ["".join(rng.choice(pieces, rng.integers(1, 4))).strip() or "1" for _ in header.split(",")]
        (chunk,) = chunks(table(header, [",".join(cells), ",".join(cells[::-1])]))
        assert len(list(chunk.dates or chunk.labels)) == 2
        assert chunk.lengths is None or (chunk.lengths.hours > 0).all()


def test_a_header_of_300_000_commas_is_read_and_a_wider_one_refused(chunks):
    """With a search through the unnamed columns for each column, the first would take minutes."""
    assert chunks("hour,5" + "," * 300_000 + "\n1,9", use=None)[0].scenarios.pd[0, 4] == 9
    assert chunks(table("time," * 3000 + "hour", ["08:00," * 3000 + "1"]))[0].dates is None
    with pytest.raises(InputError, match="1,000,002 columns, more than the limit of 1,000,000"):
        chunks("hour,5" + "," * size_limits.TABLE_COLUMNS + "\n1,9")
