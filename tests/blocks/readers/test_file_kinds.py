"""Files as weather services, loggers, oscilloscopes, markets and simulators lay them out."""

import datetime as dt
import zoneinfo

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lines(*rows):
    return "\n".join(rows) + "\n"


def epw(times, dry_bulb):
    site = lines(
        "LOCATION,Own,-,XXX,Own,000000,50.0,5.0,1.0,10.0",
        "DESIGN CONDITIONS,1,Own,,Heating,1,-7.3,-4.9,-11.1",
        "TYPICAL/EXTREME PERIODS,0",
        "GROUND TEMPERATURES,1,.5,,,,6.5,4.4,3.9,4.3,7.2,10.3,13.3,15.4,16.0,15.0,12.6,9.5",
        "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0",
        "COMMENTS 1,made up",
        "COMMENTS 2,",
        "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
    )
    rows = (f"{t},?9?9,{v}" + ",0" * 28 for t, v in zip(times, dry_bulb, strict=True))
    return site + lines(*rows)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["1995,1,31,23,60", "1995,1,31,24,60", "1988,2,1,1,60"], 3600),
        (["1996,2,28,23,0", "1996,2,28,24,0", "2003,3,1,1,0"], 3600),
        (["2001,1,1,24,45", "2001,1,1,24,60", "2001,1,2,1,15"], 900),
    ],
)
def test_an_epw_file_has_its_standard_names_hours_and_missing_values(read, times, step):
    with pytest.warns(UserWarning, match="1 missing value of 3 in column 'Dry Bulb Temperature'"):
        profile = read(epw(times, [1, 99.9, 3]))
    assert profile.times.tolist() == [0, step, 2 * step]
    assert (profile.names[0], len(profile.names)) == ("Dry Bulb Temperature", 29)
    assert profile.values[:, 0].tolist() == [1, 2, 3]


def test_rows_within_the_hour_are_not_taken_for_jumps(read):
    times = [f"2001,1,1,{hour},{minute}" for hour in (1, 2) for minute in (15, 30, 45, 60)]
    with pytest.raises(ValueError, match=r"time is the same.*time="):
        read(epw(times, range(8)), 6, time=[0, 1, 2, 3])


STAMPED = lines("2021-07-01 12:00,1.5,7", "2021-07-01 12:01,2,8")
COUNTED = lines("0,1.5,7", "60,2,8")


@pytest.mark.parametrize(
    "text",
    [
        lines("TOA5,site,CR1000,1,Std.32,CPU:a.CR1,1,Min", "TIMESTAMP,a,b", "TS,mV,x", ",Avg,WVc")
        + STAMPED,
        lines("Timestamp,a,b", "Local,Active power,Wind speed", ",kilowatts,knots") + STAMPED,
        lines("Site,Roof,East", "when,a,b", "yyyy-mm-dd hh:mm,Deg C,furlongs") + STAMPED,
        lines("Source,a,b", "Second,Volt,Volt") + COUNTED,
        lines("Source,Lat,Lon,Time Zone,Version", "NSRDB,35.1,-100.2,-6,4.0.1", "time,a,b")
        + COUNTED,
        lines("latitude,longitude,elevation", "35.1,-100.2,700", "", "time,a,b") + COUNTED,
        lines("723170,GREENSBORO,NC,-5.0,36.1", "time,a,b") + COUNTED,
        lines("month,year", *(f"{month},2009" for month in range(1, 13)), "time,a,b") + STAMPED,
        lines("Model,X", "Date,2024-05-06,", "Time,10:00:00,", "Gain,1,2", "TIME,a,b") + COUNTED,
        lines(
            "_start,_time,a,b", "2021-07-01 00:00," + STAMPED.replace("\n2", "\n2021-07-01 00:00,2")
        ),
    ],
)
def test_site_data_above_and_units_below_leave_the_names_and_the_rows(read, text):
    profile = read(text)
    assert profile.names == ("a", "b")
    assert profile.times.tolist() == [0, 60]
    assert profile.values.tolist() == [[1.5, 7], [2, 8]]


def test_site_data_is_not_taken_for_headings_that_are_missing(read):
    profile = read(lines("Site,Roof", "Latitude,39.7", "Longitude,105.2") + STAMPED)
    assert profile.names == ("1", "2")
    assert profile.values.tolist() == [[1.5, 7], [2, 8]]


def test_a_short_row_of_site_numbers_is_not_data(read):
    rows = (f" 2016 1 1 0 {minute} 0 0 0 0 0 0 0 {minute}.5" for minute in range(2))
    text = lines(" Alamosa", " 37.70 105.92 2317 m version 1", *rows)
    assert read(text, -1, time=[0, 1, 2, 3, 4]).values.tolist() == [0.5, 1.5]


@pytest.mark.parametrize("middle", ["error,error", "time,q"])
def test_rows_above_a_row_of_words_are_never_dropped(read, middle):
    with pytest.raises(ValueError, match=r"row 3: .* is not a time"):
        read(lines("t,p", "0,1", middle, "2,3", "3,4", "4,5"))


def test_a_tmy3_file_marks_missing_values_in_its_own_way(read):
    text = lines(
        '723170,"OWN SITE",NC,-5.0,36.100,-79.950,273',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source",
        "01/31/1988,23:00,1,A",
        "01/31/1988,24:00,-9900,?",
        "02/01/1996,01:00,3,A",
    )
    with pytest.warns(UserWarning, match="1 missing"):
        profile = read(text)
    assert (profile.times.tolist(), profile.values.tolist()) == ([0, 3600, 7200], [1, 2, 3])


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("ending", [0, 1])
@pytest.mark.parametrize("leap_day", [False, True])
def test_the_months_of_a_typical_year_follow_on(read, sort, ending, leap_day):
    years = [2017, 2008, 2008, 2020, 2021, 2005, 2005, 2013, 2012, 2019, 2007, 2016]
    starts = [dt.datetime(2000, 1, 1) + dt.timedelta(hours=6 * k) for k in range(4 * 366)]
    starts = [
        t.replace(year=years[t.month - 1]) for t in starts if leap_day or f"{t:%m%d}" != "0229"
    ]
    rows = [f"{t + dt.timedelta(hours=6 * ending):%Y%m%d:%H%M},{i}" for i, t in enumerate(starts)]
    profile = read(lines("time(UTC),G", *rows), sort=sort)
    assert np.array_equal(profile.times, 6 * 3600 * np.arange(len(rows)))
    assert np.array_equal(profile.values, np.arange(len(rows)))


def test_years_that_are_meant_stay(read):
    profile = read(lines("t,p", "2019-01-31,1", "2020-02-01,2", "2021-03-01,3"))
    assert (profile.times / 86400).tolist() == [0, 366, 760]


def test_part_of_a_typical_year_is_read_as_one_and_says_so(read):
    text = lines("t,p", "2017-01-01 00:00,1", "2017-01-01 01:00,2", "2009-02-01 00:00,3")
    with pytest.warns(UserWarning, match="row 4: .*typical year"):
        assert read(text).times.tolist() == [0, 3600, 31 * 86400]


MINUTES = list(range(0, 1441, 5))


@pytest.mark.parametrize(
    ("heading", "date", "options"),
    [
        ("Year,DOY,MST", "2020,100,", {"time": [0, 1, 2], "time_format": "%Y %j %H%M"}),
        ("Year,DOY,MST", "2020,100,", {"time": ["Year", "DOY", "MST"]}),
        ("Year,DOY,MST", "2020,100,", {}),
        ("YEAR,MO,DY,HHMM", "2020,4,9,", {}),
        ("Date,Time", "2020-04-09,", {}),
        ("Date,Hour (PST)", "20200409,", {}),
        ("stamp", "2020-04-09_", {"time": 0, "time_format": "%Y-%m-%d_%H%M"}),
        ("HHMM", "", {}),
        ("time", "", {"time_format": "%H%M"}),
    ],
)
def test_hours_and_minutes_as_one_number(read, heading, date, options):
    rows = [f"{date}{m // 60 * 100 + m % 60},{m}" for m in MINUTES]
    profile = read(lines(f"{heading},p", *rows), **options)
    assert (profile.times / 60).tolist() == profile.values.tolist() == MINUTES


@pytest.mark.parametrize(
    "rows",
    [
        ["Date,Hour Ending", "2020-01-01,23", "2020-01-01,24", "2020-01-02,1"],
        ["YYYYMMDD,HH", "20200101,23", "20200101,24", "20200102,1"],
        ["YEAR,MO,DY,HR", "2020,2,28,23", "2020,2,29,0", "2020,2,29,1"],
        ["YY,MM,DD,hh,mm", "20,2,28,23,50", "20,2,29,0,50", "20,2,29,1,50"],
        ["Month,Day,Hour", "2,28,23", "3,1,0", "3,1,1"],
        ["Year,DOY,Hour", "2020,366,23.5", "2021,1,0.5", "2021,1,1.5"],
        ["MTU", *(f"14.03.2023 0{h}:00 - 14.03.2023 0{h + 1}:00" for h in range(3))],
        [
            "MTU",
            *(f"14/03/2023 0{h}:00:00 (CET) - 14/03/2023 0{h + 1}:00:00 (CET)" for h in range(3)),
        ],
        ["period", *(f"2020-06-01T1{h}:00:00.0/2020-06-01T1{h + 1}:00:00.0" for h in range(3))],
        ["period", *(f"2020-06-01T1{h}:00+02:00/2020-06-01T1{h + 1}:00+02:00" for h in range(3))],
        ["time", "2024-01-01 22:00-23:00", "2024-01-01 23:00-00:00", "2024-01-02 00:00-01:00"],
        ["time", "10:00-11:00", "11:00-12:00", "12:00-13:00"],
        ["time", "10:00 \u2013 11:00", "11:00 \u2013 12:00", "12:00 \u2013 13:00"],
        ["date,hours", "2024-01-01,22 - 23", "2024-01-01,23 - 00", "2024-01-02,00 - 01"],
        ["time", "2024-03-10 01:00-08:00", "2024-03-10 03:00-07:00", "2024-03-10 04:00-07:00"],
    ],
    ids=lambda rows: rows[1],
)
def test_hours_in_parts_and_as_intervals(read, rows):
    profile = read(lines(rows[0] + ",p", *(f"{row},{i}.5" for i, row in enumerate(rows[1:]))))
    assert profile.times.tolist() == [0, 3600, 7200]
    assert profile.values.tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(
    ("rows", "step", "names"),
    [
        (["Date,Time", "2020-01-01,31", "2020-01-02,42"], 86400, ("Time",)),
        (["Date,LST", "2020-01-01,291.2", "2020-01-02,280"], 86400, ("LST",)),
        (["Year,Month,Day,Min,HR", "2020,1,1,5,80", "2020,1,2,6,70"], 86400, ("Min", "HR")),
        (["t,month,day", "0,1,1", "10,1,1"], 10, ("month", "day")),
        (["t,signal,p", "0,low,5", "1,high,6"], 1, ("p",)),
    ],
)
def test_values_that_are_only_named_like_times_or_sensors_stay_values(read, rows, step, names):
    profile = read(lines(*rows))
    assert (profile.times.tolist(), profile.names) == ([0, step], names)


def test_a_clock_with_no_name_is_not_read_as_seconds(read):
    text = lines("time,p", *(f"{t},1" for t in (30, 45, 100, 115, 130)))
    with pytest.raises(ValueError, match=r"time_format='%H%M'.*time_unit='s'"):
        read(text)
    assert read(text, time_format="%H%M").times[-1] == 3600


@pytest.mark.parametrize("day", [(3, 26), (10, 29)])
def test_a_market_s_heading_names_its_zone(read, day):
    start = dt.datetime(2023, *day, tzinfo=dt.UTC) - dt.timedelta(hours=1)
    zone, rows = zoneinfo.ZoneInfo("Europe/Berlin"), []
    for k in range(16):
        local = (start + dt.timedelta(minutes=15 * k)).astimezone(zone)
        if (
            day == (3, 26) and f"{local:%H:%M}" == "03:00"
        ):  # the hour that never was is there, empty
            rows += [f'"26.03.2023 02:{m:02} - 26.03.2023 02:59",""' for m in range(0, 60, 15)]
        rows.append(f'"{local:%d.%m.%Y %H:%M} - {local:%d.%m.%Y %H}:59","{k}"')
    profile = read(lines('"MTU (CET/CEST)","Price [EUR/MWh]"', *rows))
    assert np.array_equal(profile.times, 900 * np.arange(16))
    assert np.array_equal(profile.values, np.arange(16))


NUMBERED, BARE = lines("0,1.5", "1,-2", "2,3"), lines("1.5", "-2", "3")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "X,CH1,Start,Increment,\nSequence,Volt,-3e-03,2.0e-03,\n"
            + NUMBERED.replace("\n", ",\n"),
            {},
        ),
        ("X,CH1,Start,Increment\nSequence,Volt,-3e-03,2.0e-03\n" + NUMBERED, {"time": "X"}),
        ("Sample Interval,2e-3\nIndex,CH1\n" + NUMBERED, {}),
        ("Sample Interval,2,ms\nIndex,CH1\n" + NUMBERED, {}),
        ("# Sampling period (ms): 2\nsample,CH1\n" + NUMBERED, {}),
        ("Sample rate: 0.5 kHz\n" + NUMBERED, {}),
        ("Sampling Rate;500\nNo.;CH1\n0;1,5\n1;-2\n2;3\n", {}),
        ("CH1V,t0 =-6.0e-04, tInc = 2.0e-03,\n" + BARE.replace("\n", ",,\n"), {}),
        ("Sample rate: 500 Sa/s\nCH1\n" + BARE, {}),
        ("dt,0.002\nx,CH1\n0,1.5\n0.002,-2\n0.004,3\n", {}),
        (
            lines(
                "Record Length,2.5e+03,,-0.002,1.5,",
                "Sample Interval,2.0e-03,,0.000,-2,",
                ",,,0.002,3,",
            ),
            {},
        ),
        ("BlockSize,3\nHResolution,2E-03\nHUnit,s\n\n,1.5\n,-2\n,3\n", {}),
        ("Sample\u00a0rate,500,Hz\nCH1,Index\n1.5,0\n-2,1\n3,2\n", {}),
        ("sample,CH1\n" + NUMBERED, {"interval": 0.002}),
        (BARE, {"interval": 0.002}),
    ],
)
def test_samples_are_as_far_apart_as_the_header_or_the_user_says(read, text, options):
    profile = read(text, **options)
    assert profile.times == pytest.approx([0, 0.002, 0.004], abs=1e-15)
    assert profile.values.tolist() == [1.5, -2, 3]


def test_an_interval_in_doubt_is_named(read):
    with pytest.warns(UserWarning, match="'Interval 10' has no unit.*interval="):
        assert read("Interval,10\nn,p\n" + NUMBERED).times.tolist() == [0, 10, 20]
    with pytest.warns(UserWarning, match="read as seconds. Pass interval="):
        assert read("Interval,10 s\ntime,p\n" + NUMBERED).times.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="not known: pass interval="):
        read("Interval,10 ticks\nn,p\n" + NUMBERED)
    with pytest.raises(ValueError, match="each row has a timestamp"):
        read(STAMPED, interval=1)


@pytest.mark.parametrize(
    ("rows", "times", "values"),
    [
        ("0,5 0,0 .5,0 1,0 1,0 1,1 2,1 2,1", [0, 0.5, 1, 1, 2], [0, 0, 0, 1, 1]),
        ("0,0 1,0 1,3 2,3 2,1 3,1", [0, 1, 1, 2, 2, 3], [0, 0, 3, 3, 1, 1]),
        ("0,0 1,1 1,1 2,4", [0, 1, 2], [0, 1, 4]),
        ("10:00,0 10:01,0 10:01,3 10:02,3", [0, 60, 60, 120], [0, 0, 3, 3]),
    ],
)
def test_rows_of_equal_time_mark_a_jump(read, rows, times, values):
    profile = read(lines("time,u", *rows.split()))
    assert (profile.times.tolist(), profile.values.tolist()) == (times, values)


def test_equal_times_that_may_be_a_coarse_clock_must_be_settled(read):
    text = lines("t,p", "0,0", "1,1", "1,0", "2,1", "2,0", "3,1")
    with pytest.raises(ValueError, match=r"row 4: time is the same.*sort=True.*jumps=True"):
        read(text)
    assert read(text, jumps=True).values.tolist() == [0, 1, 0, 1, 0, 1]
    newest_first = lines("t,p", *text.split()[:0:-1])
    assert read(newest_first, jumps=True, sort=True).values.tolist() == [0, 1, 0, 1, 0, 1]


def test_an_hour_that_comes_twice_is_no_jump(read):
    with pytest.raises(ValueError, match="timezone="):
        read(
            lines("t,p", *(f"2024-10-27 0{h}:00,{p}" for h, p in ((1, 0), (2, 0), (2, 5), (3, 5))))
        )


HISTORY = lines(
    "entity_id,state,last_changed",
    "switch.pump,on,2024-05-03T10:00:00.000Z",
    "switch.pump,off,2024-05-03T10:01:00.000Z",
    "sensor.power,3000,2024-05-03T10:00:00.000Z",
    "sensor.power,3100,2024-05-03T10:01:00.000Z",
    "sensor.voltage,230,2024-05-03T10:00:30.000Z",
    "sensor.voltage,232,2024-05-03T10:01:30.000Z",
)


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize(
    ("interpolation", "power", "voltage"),
    [
        ("linear", [3000, 3050, 3100, 3100], [230, 230, 231, 232]),
        ("hold", [3000, 3000, 3100, 3100], [230, 230, 230, 232]),
    ],
)
def test_each_sensor_of_a_long_table_is_a_channel(read, sort, interpolation, power, voltage):
    with pytest.warns(UserWarning, match="left out 'switch.pump'"):
        profile = read(HISTORY, sort=sort, interpolation=interpolation)
    assert profile.names == ("sensor.power", "sensor.voltage")
    assert profile.times.tolist() == [0, 30, 60, 90]
    assert profile.values.T.tolist() == [power, voltage]


def test_sensors_are_chosen_by_name(read):
    profile = read(HISTORY, "sensor.voltage")
    assert (profile.times.tolist(), profile.values.tolist()) == ([0, 60], [230, 232])
    with pytest.raises(ValueError, match=r"Did you mean 'sensor\.power'"):
        read(HISTORY, "sensor.pwer")
    with pytest.raises(ValueError, match="row 2: 'on'"):
        read(HISTORY, "switch.pump")


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("heading", "labels", "names"),
    [
        ("tag", ["a", "b"], ("a", "b")),
        ("sensor_id", ["7", "9"], ("7", "9")),
        ("id", ["7", "9"], ("7", "9")),
        ("Area,Production Type,Unit", ["PT,Wind,MW", "PT,Solar,MW"], ("Wind", "Solar")),
    ],
)
def test_the_column_that_names_the_sensor_is_found(read, by_time, heading, labels, names):
    rows = [(f"23:5{t}", labels[k], str(10 * k + t)) for k in range(2) for t in range(3)]
    rows = sorted(rows, key=lambda row: row[0]) if by_time else rows
    profile = read(lines(f"time,{heading},p", *map(",".join, rows)))
    assert profile.names == names
    assert profile.times.tolist() == [0, 60, 120]
    assert profile.values.tolist() == [[0, 10], [1, 11], [2, 12]]


def test_a_column_that_only_seems_to_name_sensors_is_pointed_out(read):
    rows = [f"{2 * t + k},{'AB'[k]},{100 * k + t}" for k in range(2) for t in range(3)]
    with pytest.raises(ValueError, match="pass by='what'"):
        read(lines("t,what,p", *rows))
    with pytest.warns(UserWarning, match="pass by='what'"):
        read(lines("t,what,p", *sorted(rows)))
    assert read(lines("t,what,p", *rows), by="what").names == ("A", "B")
    assert read(lines("t,what,p", *sorted(rows)), by=[]).names == ("p",)


def test_a_sensor_spelt_in_two_ways_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'Wind' and 'wind' were read as two sensors"):
        read(lines("t,tag,p", "0,Wind,1", "0,Sun,2", "1,wind,3", "1,Sun,4"))


def test_a_status_column_makes_no_long_table(read):
    profile = read(
        lines("t,mode,p", "0,off,0", "1,off,0", "1,on,5", "2,on,5", "2,off,0", "3,off,0")
    )
    assert profile.values.tolist() == [0, 0, 5, 5, 0, 0]


def test_one_sensor_s_jump_leaves_the_others_whole(read):
    profile = read(lines("t,tag,p", "0,a,0", "1,a,0", "1,a,5", "2,a,5", "0,b,0", "2,b,2"))
    assert profile.times.tolist() == [0, 1, 1, 2]
    assert profile.values.T.tolist() == [[0, 0, 5, 5], [0, 1, 1, 2]]
