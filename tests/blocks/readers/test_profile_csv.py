import csv
import datetime as dt
import io
import re
import warnings
import zoneinfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdzd_blocks.blocks import Profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def log(*times):
    return "time,p\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("name", "first", "step", "options"),
    [
        ("midc_20181014.txt", 2, 60, {}),
        ("rmis_irradiance.csv", 1, 300, {"dayfirst": False}),
        ("serf_east_ac_power.csv", 1, 60, {}),
    ],
)
def test_measured_files_load_as_published(shared, name, first, step, options):
    path = shared / "data" / "profiles" / name
    header, *rows = csv.reader(path.read_text().splitlines())
    expected = np.array([row[first:] for row in rows], float)
    profile = Profile.from_csv(path, **options)
    assert np.array_equal(profile.times, step * np.arange(len(rows)))
    assert np.array_equal(profile.values, expected.squeeze())
    assert np.array_equal(Profile.from_csv(path, header[-1], **options).values, expected[:, -1])


TIME_LAYOUTS = [
    ["%Y-%m-%d %H:%M:%S"],
    ["%Y-%m-%dT%H:%M:%S.%f%z"],
    ["%Y-%m-%dT%H:%M:%SZ"],
    ["%Y%m%dT%H%M%S"],
    ["%Y%m%d%H%M%S"],
    ["%Y/%m/%d %H:%M:%S MST"],
    ["%m/%d/%Y %I:%M:%S %p"],
    ["%d.%m.%y %H:%M:%S"],
    ["%d-%b-%y %H:%M:%S"],
    ["%B %d, %Y %I:%M:%S %p"],
    ["%a %b %d %H:%M:%S %Y"],
    ["%d/%m/%Y", "%H:%M:%S"],
    ["%I:%M:%S %p", "%Y-%m-%d"],
    ["%Y-%m-%d", "%I:%M:%S", "%p"],
    ["%Y%m%d", "%H:%M:%S"],
    ["%Y", "%m", "%d", "%H", "%M", "%S"],
    ["%H:%M:%S"],
    None,  # seconds
]
TITLES = [
    [],
    [["Station Malmö, roof"], []],
    [["Latitude", "39.74"], ["Longitude", "105.18"], [""]],
    [["Exported", "2024-05-06 07:08"], ["# 2 channels"]],
]


@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**32),
    layout=st.sampled_from(TIME_LAYOUTS),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    number=st.sampled_from(["{:.2f}", "{:,.2f}", "{:.6E}", " {:+.2f} "]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    titles=st.sampled_from(TITLES),
    units=st.booleans(),
    empty=st.sampled_from([None, [], ["", "", ""]]),
)
def test_the_same_series_saved_in_any_way_reads_the_same(
    read, seed, layout, delimiter, decimal, number, quoting, newline, encoding, titles, units, empty
):
    rng = np.random.default_rng(seed)
    times = int(rng.choice([1, 60, 900, 3600])) * np.arange(rng.integers(2, 40))
    values = rng.uniform(-900, 5000, (len(times), 2)).round(2)
    start = dt.datetime(2023, 12, 31, int(rng.choice([11, 23])), 58, 50, tzinfo=dt.UTC)
    names = {1: ["Time"], 2: ["A", "B"], 3: ["Date", "Time", "Half"]}.get(
        len(layout or "s"), ["Year", "Month", "Day", "Hour", "Minute", "Second"]
    )
    rows = [*titles, [*names, "Power; AC", "T °C"]]
    if units:
        rows.append([""] * len(names) + ["kW", "[°C]"])
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    for time, row in zip(times.tolist(), values, strict=True):
        moment = start + dt.timedelta(seconds=time)
        if layout and "%z" in layout[0]:
            moment = moment.astimezone(dt.timezone(dt.timedelta(hours=rng.integers(-20, 20) / 2)))
        stamp = [moment.strftime(part) for part in layout] if layout else [time + 100]
        rows.append([*stamp, *(number.format(value).translate(marks) for value in row)])
        if empty is not None and rng.random() < 0.2:
            rows.append(empty)
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline).writerows(rows)

    profile = read(text.getvalue(), encoding=encoding)
    assert np.array_equal(profile.times, times)
    assert np.array_equal(profile.values, values)
    assert profile.names == ("Power; AC", "T °C")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1.5\n60,2\n", {}),
        ("# t p\n0.0e+00 1.5e+00\n6.0e+01   2.0e+00\n", {}),
        ("sep=;\nZeit;Leistung\n0;1,5\n60;2\n", {}),
        ("t,p,\n0,1.5,\n60,2,", {}),
        (",time,p\n0,10,1.5\n1,70,2\n", {}),
        ("p,site,t\n1.5,roof,0\n2,roof,60\n", {}),
        ("time,54\n0,1.5\n60,2\n", {"column": "54"}),
        ('time,"Power\n(kW)"\n0,1.5\n60,2\n', {"column": "power (kW)"}),
        ("time,p\n0,1.5\n# restarted\ntime,p\n60,2\n", {}),
        ("Time (min),p\n5,1.5\n6,2\n", {}),
        ("Time of day (min),p\n5,1.5\n6,2\n", {}),
        ("Logger 2 of 3\ntime, p\n2018-10-14 13:14, 1.5\n2018-10-14 13:15, 2\n", {}),
        ("time_ms,p\n0,1.5\n60000,2\n", {}),
        ("time,p\nmin,kW\n0,1.5\n1,2\n", {}),
        ("timestamp,p\n1539475200,1.5\n1539475260,2\n", {}),
        ("a,b,c\n9,0,1.5\n9,1,2\n", {"time": "b", "time_unit": "min", "column": -1}),
        ("date,p\n43387,1.5\n43387.000694444444,2\n", {"time_unit": "d"}),
        (
            "Year,DOY,MST,p\n2018,287,2359,1.5\n2018,288,0000,2\n",
            {"time": ["Year", "DOY", "MST"], "time_format": "%Y %j %H%M"},
        ),
        ("time,p\n2018_10_14_13h14,1.5\n2018_10_14_13h15,2\n", {"time_format": "%Y_%m_%d_%Hh%M"}),
        ("time,p\n2018-10-14 23:59,1.5\n2018-10-14 24:00,2\n", {}),
        ("time,p\n2018-10-14 23:59,1.5\n2018-10-15,2\n", {}),
        ("time,p\n10/14/2018 11:59 a.m.,1.5\n10/14/2018 12 PM,2\n", {}),
        (
            '"TOA5","roof","CR1000","1234"\n"TIMESTAMP","RECORD","p"\n"TS","RN","kW"\n"","","Avg"\n'
            '"2018-10-14 00:00:00",7,1.5\n"2018-10-14 00:01:00",8,2\n',
            {"column": 2},
        ),
    ],
)
def test_other_layouts(read, text, options):
    profile = read(text, **options)
    assert profile.times == pytest.approx([0, 60], abs=1e-5)
    assert profile.values.tolist() == [1.5, 2]


def test_columns_come_in_the_order_asked_for(read):
    profile = read("t,a,b,c\n0,1,2,3\n1,4,5,6\n", ["c", 1])
    assert profile.values.tolist() == [[3, 1], [6, 4]]
    assert profile.names == ("c", "a")


@pytest.mark.parametrize(
    ("interpolation", "expected"), [("linear", [1, 1, 2, 3, 4, 5, 5]), ("hold", [1] * 5 + [5, 5])]
)
def test_missing_values_are_bridged_and_counted(read, interpolation, expected):
    text = "t,p\n0,NaN\n1,1\n2,-7999\n3,\n4,-9999.0\n5,5\n6,#N/A\n"
    with pytest.warns(UserWarning, match="5 missing values of 7 in column 'p', the first in row 2"):
        assert read(text, interpolation=interpolation).values.tolist() == expected


def test_the_user_can_choose_the_markers(read):
    assert read("t,p\n0,-999\n1,-9999\n", missing=[]).values.tolist() == [-999, -9999]
    with pytest.warns(UserWarning, match="2 missing"):
        profile = read("t,p\n0,0\n1,Fault\n2,99\n3,3\n", missing=["FAULT", 99])
    assert profile.values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (log(0, 1, 2, 5, 6, 7, 8, 9, 19), "2 gaps in time.*10 s pass before row 10"),
        ("t,p\n0,1\n1,2\nTotal,3\n", "1 rows? at the end.*row 4"),
        ("t,p,q\n0,1,\n1,2,\n", "left out column 'q'"),
        ("t,p,q\n0,1,(4)\n1,2,(5)\n", "left out column 'q'"),
        ("sample,p\n0,1\n1,2\n", "'sample' was taken"),
    ],
)
def test_whatever_is_bridged_assumed_or_left_out_is_a_warning(read, text, note):
    with pytest.warns(UserWarning, match=note):
        read(text)


def test_day_and_month_that_change_the_result_must_be_settled(read):
    text = log("01/02/2024 12:00", "01/02/2024 13:00", "02/02/2024 12:00")
    with pytest.raises(ValueError, match=r"row 4: .*ambiguous.*'02/02/2024'.*dayfirst=True"):
        read(text)
    assert read(text, dayfirst=True).times[-1] == 86400
    assert read(text, dayfirst=False).times[-1] == 31 * 86400
    assert read(text.replace("time", "Date (DD/MM/YYYY)")).times[-1] == 86400


def test_day_and_month_that_change_nothing_or_that_the_file_settles_are_no_error(read):
    assert read(log("01/02/2024 12:00", "01/02/2024 13:00")).times[-1] == 3600
    assert read(log("12/02/2024", "13/02/2024")).times[-1] == 86400
    assert read(log("02/12/2024", "02/13/2024")).times[-1] == 86400


@pytest.mark.parametrize("second_day", ["2/2/2019", "3/1/2019"])
def test_a_log_that_runs_on_through_midnight_is_read_without_a_gap_and_says_so(read, second_day):
    with pytest.warns(UserWarning, match="row 4: .*ambiguous.*dayfirst="):
        profile = read(log("2/1/2019 23:50", "2/1/2019 23:55", f"{second_day} 0:00"))
    assert profile.times.tolist() == [0, 300, 600]


@pytest.mark.parametrize(("month", "day"), [(3, 31), (10, 27)])
@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize("minutes", [10, 60])
def test_a_timezone_undoes_daylight_saving(read, month, day, layout, minutes):
    start = dt.datetime(2024, month, day, tzinfo=dt.UTC) - dt.timedelta(hours=3)
    moments = [start + dt.timedelta(minutes=minutes * k) for k in range(40)]
    local = [m.astimezone(zoneinfo.ZoneInfo("Europe/Berlin")).strftime(layout) for m in moments]
    with pytest.raises((ValueError, UserWarning), match=r"row \d+.*timezone="):
        read(log(*local))
    for text, sort in ((log(*local), False), (log(*reversed(local)), True)):
        profile = read(text, timezone="Europe/Berlin", sort=sort)
        assert np.array_equal(profile.times, 60 * minutes * np.arange(40))


def test_sorting_orders_the_rows_and_averages_equal_times(read):
    with pytest.warns(UserWarning, match="averaged 1 row"):
        profile = read(log(7, 6, 6, 5), sort=True)
    assert (profile.times.tolist(), profile.values.tolist()) == ([0, 1, 2], [3, 1.5, 0])


def test_a_comma_that_may_group_thousands_must_be_settled(read):
    text = "t\tp\n0\t950\n1\t1,234\n"
    with pytest.raises(ValueError, match=r"row 3: '1,234'.*decimal="):
        read(text)
    assert read(text, decimal=",").values[1] == 1.234
    assert read(text, decimal=".").values[1] == 1234
    assert read(text + "2\t0,5\n").values[1] == 1.234
    assert read(text + "2\t0.5\n").values[1] == 1234


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log(0, 2, 1), {}, "row 4: time runs backwards by 1 s from row 3.*sort=True"),
        (log(0, 1, 1), {}, "row 4: time is the same as in row 3"),
        (log("12:59", "1:00"), {}, "row 3: time runs backwards"),
        (log("23:59", "00:00"), {"sort": True}, "row 3: .*cannot be sorted"),
        (log("13/01/2024", "01/14/2024"), {}, "row 3: '01/14/2024'.*day first"),
        (log("13/01/2024"), {"dayfirst": False}, "row 2: .*dayfirst=False"),
        (log("2024-02-29", "2024-02-30"), {}, "row 3: cannot read the time '2024-02-30'"),
        (log("2024-01-01 00:00Z", "2024-01-01 01:00"), {}, "row 3: .*timezone="),
        (log("2024-01-01 00:00"), {"timezone": "Berlin"}, "IANA"),
        (log("02/01/2024", "01/02/2024"), {"sort": True}, "row 3: .*ambiguous"),
        ("Zeit (Std),p\n0,1\n1,2\n", {}, "row 2: .*time_unit="),
        ("t,p\n" + "1" * 1_000_001, {}, "row 2 is over the limit"),
        (log(43387, 43387.01), {}, "row 2: .*time_unit='d'"),
        (log(1539475200000, 1539475260000), {}, "time_unit='ms'"),
        (log(0, "", 2), {}, "row 3: '' in column 'time' is not a time"),
        (log("n/a", 1, 2), {}, "row 2: 'n/a' in column 'time' is not a time"),
        ("t,p\n0,high\n1,2\n2,3\n", {}, r"row 2: 'high' in column 'p'.*missing=\['high'\]"),
        ("t,p\n0,1_0\n1,2\n2,3\n", {}, "row 2: '1_0'"),
        ("t,p\n0,1,5\n1,2,5\n", {}, "row 2 has 3 cells and the table has 2 columns"),
        ("t;p\n0;1,5\n1;2.5\n", {}, "row 3: '2.5'.*decimal"),
        ('t,p,note\n0,1,a\n1,2,"b\n2,3,c\n3,4,d\n', {}, "row 3 has a quote that is never closed"),
        ("t,power\n0,1\n", {"column": "pwer"}, "the file has 't', 'power'. Did you mean 'power'"),
        ("t,p,p\n0,1,2\n", {"column": "p"}, r"positions, \[1, 2\]"),
        ("t,p,q\n0,1,-9999\n", {"column": "q"}, "every value of column 'q' is missing"),
        ("p\n1.5\n2.5\n", {}, "no row with a time and a number"),
        ("", {}, "no row with a time and a number"),
        ("PK\x03\x04", {}, "workbook.*save it as CSV"),
        ("1," * 10_001, {}, "limit of 10,000 columns"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_row_and_the_remedy(
    read, text, options, message
):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{message}"):
        read(text, **options)


def test_a_fault_far_down_a_long_file_is_found_by_its_row(read):
    text = log(*range(120_000))
    assert np.array_equal(read(text).values, np.arange(120_000))
    with pytest.raises(ValueError, match="row 110002: 'x'"):
        read(text.replace(",110000\n", ",x\n"))


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(250_000_001)
    with pytest.raises(ValueError, match="limit of 250 MB"):
        Profile.from_csv(tmp_path / "huge.csv")


SAMPLE = "Roof\nDate,Time,p,q\n" + "".join(f"10/14/2018,13:0{i},{i}.5,-{i}\n" for i in range(4))


@settings(max_examples=400)
@given(
    sample=st.sampled_from([SAMPLE, log(0, 1, 2), "0;1,5\n1;2\n"]),
    at=st.integers(0, len(SAMPLE)),
    cut=st.integers(0, 30),
    typed=st.text('0129.,;:-/"\t \nep#', max_size=5),
)
def test_a_damaged_file_loads_or_is_refused_in_our_own_words(read, sample, at, cut, typed):
    at %= len(sample)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert read(sample[:at] + typed + sample[at + cut :]).times[0] == 0
        except ValueError as error:
            assert re.search(r"log\.csv: .*(row|column)", str(error))
