"""Tables from files with dates, many columns or two arguments; and candidates that have those."""

import datetime as dt
import json
import os

import numpy as np
import openpyxl
import pytest
from support import DATA, PARKING, scalar

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from transcribe import InputError, Table, load_problem, load_table
from transcribe.formats import files
from transcribe.formats.candidates import read_candidate

FILES = DATA / "files"
PRICES = [0.5, -1.25, 3, 2]
HOURS = [dt.datetime(2025, 2, 13, 22) + dt.timedelta(hours=i) for i in range(4)]


def table_of(folder, text, **options):
    (folder / "data.csv").write_text(text, encoding="utf-8")
    return load_table(folder / "data.csv", **{"unit": "h"} | options)


def rows(stamps, header="time,price"):
    return "\n".join([header, *(f"{stamp},{i}" for i, stamp in enumerate(stamps))])


@pytest.mark.parametrize(
    ("name", "options", "points", "values"),
    [
        ("price_time_ranges.csv", {}, [0, 1, 2], [81.5, -4.25, 120]),
        ("price_time_ranges.csv", {"start": "2025-02-03T00:00Z"}, [-1, 0, 1], [81.5, -4.25, 120]),
        ("price_time_ranges.csv", {"start": "2025-02-03T01:00"}, [-1, 0, 1], [81.5, -4.25, 120]),
        ("price_iso_clock_change.csv", {}, [0, 1, 2, 3], [0.2, 0.15, 0.1, 0.3]),
        ("price_clock.csv", {"unit": "min"}, [0, 60, 120], [0.2, 0.3, 0.1]),
        ("load_clock_ranges.csv", {"column": "holiday"}, [0, 0.25, 0.5], [23, 22.5, 21]),
        ("load_clock_ranges.csv", {"column": "Summer workday"}, [0, 0.5], [18.5, 16.5]),
        ("load_clock_ranges.csv", {"column": 2}, [0, 0.5], [21.5, 19.5]),
        ("cycle_four_columns.csv", {"at": "seconds", "column": "speed"}, [1, 3], [1.2, 4.1]),
        ("drag_descending.csv", {}, [0.3, 0.8, 1.4], [0.44, 0.41, 0.38]),
        ("drag_row_twice.csv", {}, [0.01, 0.2], [0.71, 0.62]),
        ("price.xlsx", {}, [0, 5], [0.24, 0.45]),
    ],
)
def test_files_in_the_shapes_of_public_data(name, options, points, values):
    table = load_table(FILES / "tables" / name, **{"unit": "h"} | options)
    assert table(points) == pytest.approx(values)


def test_long_form(tmp_path):
    table = load_table(FILES / "tables" / "drag_long_form.csv", at=["mach", "opening"])
    assert table([0.2, 0.6, 0.6], [0.5, 0.5, 1]) == pytest.approx([0.21, 0.26, 0.68])
    with pytest.raises(InputError, match="no row has a = 1 and b = 5"):
        table_of(tmp_path, "a,b,c\n0,0,1\n0,5,2\n1,0,3", at=[1, 2])
    with pytest.raises(InputError, match=r"line 4: .* line 2, but its value differs"):
        table_of(tmp_path, "a,b,c\n0,0,1\n0,5,2\n0,0,3", at=[1, 2])


@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M", "%H:%M"),
        *("%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M:%S"),
        *("%b %d, %Y %I:%M %p", "%a, %d %B %Y %H:%M GMT", "%Y-%m-%d %H:%M-05:00"),
    ],
)
@pytest.mark.parametrize(
    ("separator", "mark", "encoding"), [(",", ".", "utf-8"), (";", ",", "utf-16")]
)
def test_one_dated_table_as_it_may_be_saved(tmp_path, style, separator, mark, encoding):
    lines = ["Export 2025", "", separator.join(["", "When", "Zone", "Price [€]", "Load"])]
    for i, (hour, price) in enumerate(zip(HOURS, PRICES)):
        cells = [str(i), f'"{hour:{style}}"', "DE", str(price).replace(".", mark), "7"]
        lines.append(separator.join(cells))
    (tmp_path / "a.csv").write_bytes("\r\n".join([*lines, "Source: invented"]).encode(encoding))
    assert load_table(tmp_path / "a.csv", column="price", unit="h")(np.arange(4)).tolist() == PRICES


def test_dates_in_a_workbook_with_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    sheet.append(["day", "time", "price"])
    for hour, price in zip(HOURS, PRICES):
        sheet.append([hour.date(), hour.time(), price])
    book.save(tmp_path / "a.xlsx")
    table = load_table(tmp_path / "a.xlsx", unit="h", start=dt.date(2025, 2, 14))
    assert table([-2, -1, 0, 1]).tolist() == PRICES


@pytest.mark.parametrize(
    "stamps",
    [
        [f"26.10.2025 0{h}:00 - 26.10.2025 0{h + 1}:00" for h in (0, 1, 2, 2, 3)],
        [f"30.03.2025 0{h}:00 - 30.03.2025 0{h + 1}:00" for h in (0, 1, 3, 4, 5)],
        [f"2025-02-03 0{h}:00-0{h + 1}:00" for h in range(5)],
    ],
)
def test_a_zone_in_the_heading_explains_a_change_of_clock(tmp_path, stamps):
    table = table_of(tmp_path, rows(stamps, "MTU (CET/CEST),price"))
    assert table(np.arange(5)).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",t,v\n4,0,5\n5,1,6\n6,2,7", {}),
        ("t,v\n2025-02-03 02:00-03:00,7\n2025-02-03 01:00-02:00,6\n2025-02-03 00:00-01:00,5", {}),
        ("t,v\n2025-02-03 00:00-00:59,5\n2025-02-03 01:00-01:59,6", {}),
        (
            "t (UTC + 01:00),v\n2025-02-03 01:00,5\n2025-02-03 02:00,6",
            {"start": "2025-02-03T00:00Z"},
        ),
        ("time,day,v\n23:00,2025-02-03,5\n00:00,2025-02-04,6", {}),
        ("11:00 AM 5\n12:00 PM 6\n01:00 PM 7", {}),
        ("t,v\n01:00,7\n00:00,6\n23:00,5\n22:00,4", {"start": "23:00"}),
        ("t,v\n23:00,4\n00:00,5\n01:00,6", {"start": "00:00"}),
        ("t,v,note\n0,5,a\n1,6,b\n2,7,c; d\n3,8,e\n4,9,f\n5,9,g\nSource: ours, invented", {}),
        ("t,v\n20150101:0010,5\n20150101:0110,6", {}),
        ("Power curve\n-3,0\n0,5\n1,6\n10,900", {}),
    ],
)
def test_layouts_that_are_easily_misread(tmp_path, text, options):
    assert table_of(tmp_path, text, **options)([0, 1]) == pytest.approx([5, 6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;v;w\n0;1.123;12,25\n1;998;3,5", "line 2: .*thousands separator"),
        ("load,v,time\n1,5,00:00\n2,6,01:00", "may be 'load', 'time'"),
        ("t,v,w\n00:00,5\n01:00,6,1\n02:00,7,1", "line 2 has 2"),
        ("t (mm:ss),v\n00:00,5\n00:01,6", "minutes and seconds"),
    ],
)
def test_layouts_that_would_be_misread(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, text, column=2)


def test_a_record_of_another_day_than_the_problem_says_so(tmp_path):
    stamps = [f"2025-02-04 {k // 2:02}:{k % 2 * 30:02}+01:00,0" for k in range(48)]
    (tmp_path / "a.csv").write_text("\n".join(["time,power", *stamps]))
    candidate = read_candidate(tmp_path / "a.csv", load_problem("battery"))
    assert "that is t = 24 by the problem's start" in candidate.provenance


def test_a_tariff_needs_no_even_steps(tmp_path):
    table = table_of(tmp_path, rows(["00:00", "06:30", "22:00", "24:00"]))
    assert table([6.5, 24]).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["01/02/2025 23:00", "02/02/2025 00:00"], {}, "line 2: .*either way round"),
        (["01/02/2025 22:00", "01/02/2025 23:00"], {"start": "2025-02-01"}, "either way round"),
        (["13/02/2025", "02/14/2025"], {}, "line 3: .*not a date"),
        ([f"2025-02-03 0{h}:00" for h in (0, 1, 2, 4, 5)], {}, "line 5: .*gap"),
        (["00:00-00:15", "00:30-00:45"], {}, "line 3: .*gap"),
        ([f"2025-03-30 0{h}:00" for h in (0, 1, 3, 4)], {}, "line 4: .*change of clock"),
        ([f"2025-10-26 0{h}:00" for h in (1, 2, 2, 3)], {}, "line 4: .*change of clock"),
        (["2025-02-30", "2025-03-01", "2025-03-02"], {}, "line 2: .*not a date"),
        (["2025-02-O3", "2025-02-04", "2025-02-05"], {}, "line 2: .*not a date"),
        (["2025-02-03 00:00Z", "2025-02-03 01:00"], {}, "line 3: .*not written as"),
        (["2025-02-03 00:00 CST", "2025-02-03 01:00 CST"], {}, "line 2: .*unknown zone"),
        (["2025-02-03 00:00Z", "2025-02-03 01:00Z"], {"start": "2025-02-03"}, "needs one too"),
        (["2025-02-03", "2025-02-04"], {"start": "2025-02-03T00:00Z"}, "these dates have none"),
        ([f"2025-02-03 {h:02}:00" for h in (0, 1, 2, 3, 5, 7, 8, 9)], {}, "line 6: .*gap"),
        (["00:00:01", "01:00:00", "02:00:02", "05:00:00", "06:00:01"], {}, "line 5: .*gap"),
        ([f"2025-03-30 {h:02}:00" for h in (0, 3, 5, 7)], {}, "line 3: .*change of clock"),
        (["25-02-13", "25-02-14"], {}, "four digits"),
        (["02.03.2025", "02.04.2025"], {}, "either way round"),
        (["1:00-2:00 PM", "2:00-3:00 PM"], {}, "line 2: .*not a number, a date"),
        (["20250131", "20250201"], {"start": "2025-01-31"}, "plain numbers"),
        (["00:00", "01:00"], {"unit": None}, "what t is measured in"),
        (["00:00", "01:00"], {"unit": "hours"}, "unit: expected"),
        (["00:00", "01:00"], {"column": "cost"}, "no column has .*'time', 'price'"),
        (["00:00", "01:00"], {"column": 0}, "numbered 1 to 2"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, stamps, options, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, rows(stamps), **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("price_one_column_comma.csv", "one column with decimal commas"),
        ("cycle_four_columns.csv", "'speed', 'grade', 'road'"),
    ],
)
def test_the_column_of_values_is_not_guessed(name, message):
    with pytest.raises(InputError, match=message):
        load_table(FILES / "tables" / name)


def test_tables_that_begin_at_different_times_need_a_start(tmp_path):
    (tmp_path / "a.csv").write_text(rows(HOURS))
    (tmp_path / "b.csv").write_text(rows(HOURS[1:]))
    text = """
        controls = { u = [0, 1] }
        dynamics = { x = "u + a(t) + 10 * b(t)" }
        tables = { a = { file = "a.csv" }, b = { file = "b.csv" } }
        [time]
        final = 2
        period = 1
        unit = "h"
    """
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=r"a begins at 2025-02-13T22:00:00, and b .*start"):
        load_problem(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(text + "start = 2025-02-14T00:00:00")
    assert float(load_problem(tmp_path / "p.toml")._equations.dynamics(0, 0, 0, [])) == 12


class Series:
    """As much of a pandas Series as a table may rely on."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self._values)


@pytest.mark.parametrize(
    "points",
    [
        np.array(HOURS, "datetime64[ns]"),
        Series(np.array(HOURS, "datetime64[m]")),
        Series([hour.replace(tzinfo=dt.UTC) for hour in HOURS]),
        np.arange(4).astype("timedelta64[h]"),
    ],
)
def test_dates_in_python(points):
    assert Table(points, Series(PRICES), unit="min")([0, 60, 180]).tolist() == [0.5, -1.25, 2]


def test_missing_data_in_python():
    with pytest.raises(InputError, match=r"values, row 2: .*missing"):
        Table([0, 1, 2], np.ma.masked_equal([1, -999, 3], -999))
    with pytest.raises(InputError, match="at: row 2 has no date"):
        Table(np.array(["2025-01-01", "NaT"], "datetime64[D]"), [1, 2], unit="d")


@pytest.mark.parametrize(
    ("name", "covers"),
    [("unix_seconds", "1738540800 to 1738562400"), ("forecast_too_short", "0 to 3")],
)
def test_data_that_miss_the_horizon_get_a_note(name, covers, capsys):
    note = f"The table 'price' covers t = {covers}, but is read from 0 to 6."
    assert any(
        note in each for each in pmp_check.run(load_problem(FILES / f"{name}.toml")).report.notes
    )
    assert dispatch(["solve", str(FILES / f"{name}.toml"), "--json"]) == 0
    assert note in json.loads(capsys.readouterr().out)["notes"][0]


@pytest.mark.parametrize(("between", "count"), [("hold", 0), ("linear", 1)])
def test_the_last_value_of_a_held_table_counts_for_a_step(between, count):
    price = Table([0, 0.5], [1, 2], between)
    assert (
        len(transcribe.solve(scalar(running_cost=lambda t, q, u: price(t) * u[0] ** 2)).notes)
        == count
    )


def test_a_state_that_leaves_a_table_between_the_samples():
    drag = Table([-1, 0.2], [0, 1], name="drag")
    problem = scalar(
        lambda t, q, u: u[0] - 2 * t, running_cost=lambda t, q, u: drag(q[0]), intervals=1
    )
    assert "'drag' covers -1 to 0.2, but is read from" in " ".join(
        pmp_check.verify(problem, [1]).notes
    )


@pytest.mark.parametrize(
    ("name", "remark"),
    [
        ("stamps_and_status", "counted in h"),
        ("stamps_only", "counted in h"),
        ("status_only", "not read: 'sun', 'status'"),
        ("dates_held_before", "2025-02-03T10:00:00"),
        ("starts_at_ten", "its first time, 10, is taken as t = 0"),
    ],
)
def test_a_record_may_have_dates_and_text_and_start_at_any_time(name, remark):
    problem = load_problem(FILES / "candidates" / "loads.toml")
    held = "before" if "before" in name else "after"
    report = pmp_check.verify(problem, FILES / "candidates" / f"{name}.csv", held=held)
    assert report.passed and report.cost == pytest.approx(0.3) and remark in report.notes[-1]


def test_dates_off_the_grid_are_refused(tmp_path):
    stamps = [f"2025-02-03 {clock}" for clock in ("10:00", "10:30", "11:15", "11:30")]
    (tmp_path / "a.csv").write_text(rows(stamps, "when,boiler"))
    with pytest.raises(InputError, match=r"line 4: the time is 1\.25"):
        pmp_check.verify(load_problem(FILES / "candidates" / "loads.toml"), tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("xlsxwriter_formulas.xlsx", "line 2 has a formula that was never calculated"),
        ("first_row_uncalculated.xlsx", "line 2 has a formula that was never calculated"),
        ("strict.xlsx", "Strict Open XML"),
        ("u_is_a_cell.mat", "'u' is of the class cell"),
        ("u_is_logical.mat", "'u' is of the class logical"),
    ],
)
def test_files_that_would_be_misread_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        pmp_check.verify(PARKING, FILES / "candidates" / f"parking_{name}")


@pytest.mark.parametrize("version", [4, 5])
def test_the_last_of_two_variables_counts(version):
    assert pmp_check.verify(
        PARKING, FILES / "candidates" / f"parking_appended_v{version}.mat"
    ).passed


def test_a_solution_belongs_to_its_parameters(tmp_path):
    problem = scalar(lambda t, q, u, p: p.gain * u[0], final=[1], parameters={"gain": 2})
    transcribe.save_solution(transcribe.solve(problem), tmp_path / "a.json")
    assert transcribe.load_solution(tmp_path / "a.json", problem).state_at(1) == pytest.approx(1)
    with pytest.raises(InputError, match=r"gain = 2\.0, but the problem has 3\.0"):
        transcribe.load_solution(tmp_path / "a.json", problem.replace(parameters={"gain": 3}))


@pytest.mark.skipif(os.name == "nt", reason="there are no such permissions")
def test_a_private_file_stays_private_while_it_is_written(tmp_path):
    (tmp_path / "a").touch(0o600)
    with files.write_atomically(tmp_path / "a") as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
