import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from log_samples import EPOCH_NS, RUN, assert_reads, problem, refusal, table

from ddneural.adapters import inspect_log, read_runs

CSV = RUN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
LINES = BODY.splitlines()
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def each_line(pattern, header=HEADER):
    return "\n".join([header, *(pattern.format(line) for line in LINES)]) + "\n"


def with_line(line, index=200):
    return "\n".join([HEADER, *LINES[:index], line, *LINES[index:]]) + "\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


FORMS = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Prüfstand 20 °C\n" + CSV).encode("cp1252"),
    "shift-jis title": ("振り子の記録\n" + CSV).encode("shift_jis"),
    **{f"line end {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": CSV.replace("\n", "\r\n", 9).replace("1\n", "1\r"),
    "no last line end": CSV.rstrip(),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "semicolons": CSV.replace(",", ";"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "bars": CSV.replace(",", " | "),
    "padded": CSV.replace(",", " ,  "),
    "aligned": RUN.to_string(index=False, float_format="%.9f"),
    "titles": "Pendulum, rig 3, by A. B., today\nRate,100\n2024-01-05,,,\n\n" + CSV,
    "title with a quote": '"Rig 3" with a 5" arm\n' + CSV,
    "many titles": "".join(f"gain {i},{i}\n" for i in range(700)) + CSV,
    "comments": f"# time, position and velocity\n{HEADER}\n# a, b, c, d\n{BODY}% end\n",
    "comment among rows": with_line("#1.995,9,9,9"),
    "header behind #": "# a log\n# " + CSV,
    "header and units behind #": f"#{HEADER}\n#s,rad,rad/s,N m\n{BODY}",
    "header behind %": "% " + CSV,
    "units row": f"{HEADER}\ns,rad,rad/s,N·m\n{BODY}",
    "units row in brackets": f"{HEADER}\n[s],[rad],,[1]\n{BODY}",
    "units in names": f"Time (s), Position [rad],VELOCITY / rad/s,torque(N m)\n{BODY}",
    "units in names between spaces": "time (s) position [rad] velocity (rad/s) torque [N m]\n"
    + BODY.replace(",", " "),
    "wide names between spaces": "  Time   position  velocity   Tor que\n" + BODY.replace(",", "  "),
    "blank rows": "\n\n" + CSV.replace("\n", "\n\n"),
    "empty rows": with_line(",,,") + ",,,\n \n",
    "trailing separators": each_line("{},"),
    "trailing separators everywhere": CSV.replace("\n", ",,\n"),
    "empty first column": each_line(",{}", "," + HEADER),
    "text column": each_line('{},"fine, thanks"', HEADER + ",note"),
    "text over two lines": each_line('{},"fine\nthanks"', HEADER + ",note"),
    "optional last column": each_line("{}", HEADER + ",note"),
    "typographic minus": CSV.replace("-", "−"),
    "header again": with_line(HEADER),
    "footer": CSV + "End of log\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(form, save):
    path = save(FORMS[form])
    assert_reads(path)
    signals = inspect_log(path).signals
    assert [signal.count for signal in signals.values()] == [len(RUN)] * 4


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    separator=st.sampled_from([",", ";", "\t", "  "]),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from(["", "# note\n", "Rig 3\n\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    trailing=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    block=st.integers(500, 3000),
)
def test_forms_combine_across_blocks(
    tmp_path_factory, separator, decimal, title, line_end, trailing, encoding, block
):
    text = CSV.replace(",", "|").replace(".", "." if separator == "," else decimal)
    text = title + text.replace("\n", "|\n" if trailing else "\n").replace("|", separator)
    path = tmp_path_factory.mktemp("forms") / "log.txt"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ddneural.adapters.formats.text.lines.BLOCK_BYTES", block)
        assert_reads(path)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (with_line("1.995,0.1,oops,1"), "line 202, column 'velocity': 'oops' is not a number"),
        (with_line("0,oops,1,1", 0), "line 2, column 'position'"),
        (with_line("1.995,0.1,1"), "line 202 has 3 values for 4 columns"),
        (with_line("1.995,0,1,2,3"), "line 202 has 5 values for 4 columns"),
        (with_line("1.995,1,2\n1.996,0,1,2,3"), "line 202 has 3 values"),
        (with_line('1.995,"1,2,3', 398), "line 400 opens a quote"),
        (with_line("1.995,1\0\0,2,3"), "line 202 has binary data"),
        (CSV.replace(".", ","), "decimal sign also the separator"),
        (CSV.replace("torque", "position", 1), "'position #1' or 'position #2'"),
        ("time the position velocity torque\n" + BODY.replace(",", " "), "5 names for 4 values"),
        (CSV.replace("position", "position (rad, raw)"), "separator inside a name"),
        (HEADER + "\n", "no rows of numbers"),
        ("\ufeff\n\n", "empty"),
        ("time;position;velocity;torque\n" + "1,250;2,500;3;4\n" * 9, "data.decimal"),
        ("Title\n" * 3000 + CSV, "no rows of numbers in the first 2,000 lines"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_a_bad_file_names_the_place_and_cause(content, expected, save):
    assert expected in refusal(save(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (RUN.to_csv(index=False, float_format="%.9f")[:-4], "line 401 stops at"),
        (CSV[:-7], "line 401 stops at"),
        (CSV[:-20], "cut short"),
        (CSV.removesuffix(LINES[-1] + "\n") + "3.", "cut short"),
        (CSV.removesuffix(LINES[-1] + "\n") + '3.99,"1', "cut short"),
        (CSV[:-2] + "\0" * 700, "cut short"),
        (CSV.encode("utf-16")[:-1], "cut short"),
    ],
    ids=range(7),
)
def test_a_last_line_that_is_cut_short_is_dropped(content, expected, save):
    assert expected in assert_reads(save(content), RUN[:-1])


def test_a_blank_end_longer_than_any_line(save):
    assert "cut short" in assert_reads(save(CSV + "\0" * 9_000_000))


def test_a_header_and_a_first_row_that_pass_the_first_block(save):
    rows = [[k + 0.5, k, 2, 3] for k in range(3)]
    body = "".join(f"{','.join(map(str, row))},{'a' * 2_500_000}\n" for row in rows)
    assert_reads(save(f"{HEADER},{'n' * 2_500_000}\n{body}"), rows, time_unit="s")


def test_titles_that_pass_the_first_block(save, monkeypatch):
    monkeypatch.setattr("ddneural.adapters.formats.text.lines.BLOCK_BYTES", 1000)
    path = save(f"# gain 3 {'x' * 100}\n" * 100 + CSV)
    assert_reads(path)
    monkeypatch.setattr("ddneural.adapters.formats.text.reader._MAX_HEAD_BYTES", 5000)
    assert "no row of numbers comes within the limit of 5,000 bytes" in refusal(path)


def test_many_titles_that_a_spreadsheet_has_padded(save):
    assert_reads(save("Title,,,\n" * 300 + CSV))


def test_a_latin_1_remark_leaves_the_names_in_utf_8(save):
    content = each_line("{},ok", HEADER.replace("position", "θ") + ",note").encode()
    assert_reads(save(content.replace(b"ok", b"20\xb0C", 1)), position={"column": "θ"})


def test_a_bad_line_is_counted_across_blocks(save, monkeypatch):
    monkeypatch.setattr("ddneural.adapters.formats.text.lines.BLOCK_BYTES", 1000)
    assert "line 302, column 'torque'" in refusal(save(with_line("3,1,1,x", 300).replace("\n", "\r\n")))


@pytest.mark.parametrize("line", ["3,1,1", "3,1,1,1,1", "3,1,1,1,,1", "3,1,1,1,1\n3,1,1"])
def test_a_line_of_another_width_is_refused_anywhere_in_a_block(line, save, monkeypatch):
    monkeypatch.setattr("ddneural.adapters.formats.text.lines.BLOCK_BYTES", 1000)
    for row in range(300, 325):
        assert f"line {row + 2} has" in refusal(save(with_line(line, row)))


def test_a_line_just_within_the_limit_is_read(save):
    rows = [[k + 0.5, k, 2, 3] for k in range(3)]
    body = "".join(f"{','.join(map(str, row))},{'a' * 3_900_000}\n" for row in rows)
    assert_reads(save(f"{HEADER},note\n{body}"), rows, time_unit="s")


def test_keys_settle_what_is_ambiguous(save):
    text = "position;velocity;torque\n1,250;2,500;3\n1,500;2,750;3\n"
    assert_reads(save(text), [[0, 1.25, 2.5, 3], [1, 1.5, 2.75, 3]], decimal=",", period=1)
    assert_reads(save(text), [[0, 1250, 2500, 3], [1, 1500, 2750, 3]], decimal=".", period=1)
    assert_reads(save(CSV.replace(",", "~")), delimiter="~")
    russian = save(CSV.replace("position", "угол").encode("cp1251"))
    assert "data.encoding" in refusal(russian, position={"column": "угол"})
    assert_reads(russian, position={"column": "угол"}, encoding="cp1251")


def test_columns_in_any_order_and_with_gaps(save):
    log = RUN.drop(range(100, 120))
    runs, _ = read_runs(problem(), save(log[["torque", "velocity", "time", "position"]].to_csv()))
    np.testing.assert_allclose(np.vstack([table(run) for run in runs]), log, rtol=0, atol=1e-12)


def test_a_table_below_another(save):
    assert_reads(save("a,b,c,d\n" + "1,2,3,4\n" * 5 + CSV))


def test_a_table_with_no_header(save):
    columns = {name: {"column": f"column{i}"} for i, name in enumerate(RUN, start=1) if i > 1}
    assert_reads(save(BODY), time="column1", **columns)


def test_letter_case_never_merges_two_signals(save):
    assert "both" in refusal(save(CSV), torque={"column": "Position"})
    assert_reads(
        save(CSV.replace("velocity", "v").replace("torque", "V")),
        velocity={"column": "v"},
        torque={"column": "V"},
    )


@pytest.mark.parametrize(("unit", "step"), [("ms", 10), ("us", 10_000), ("ns", 10_000_000)])
def test_whole_stamps_since_the_epoch_lose_nothing(unit, step, save):
    ticks = np.arange(len(RUN)) * step + np.arange(len(RUN)) % 3
    text = RUN.assign(time=EPOCH_NS // (10_000_000 // step) + ticks).to_csv(index=False)
    for content in (text, text + ",1,1,1\n"):  # one missing stamp would make floats of them all
        (run,), _ = read_runs(problem(), save(content))
        np.testing.assert_array_equal(run.time, ticks / (100 * step))
        assert f"{unit} since 1970" in run.assumptions[0]


def test_an_ambiguous_unit_is_asked_for(save):
    counted = RUN.assign(time=np.arange(len(RUN)) * 10).to_csv(index=False)
    assert "data.time_unit" in refusal(save(counted))
    assert "data.time_unit" in refusal(save(RUN.assign(time=RUN.time * 1000 + 0.5).to_csv()))
    assert "data.time_unit" in refusal(save(RUN.assign(time=(RUN.time * 1e9 + 1.7e12).round()).to_csv()))
    days = save(RUN.assign(time=45355.5 + RUN.index / 2**17).to_csv())
    assert "may count days" in refusal(days)
    assert read_runs(problem(time_unit="d"), days)[0][0].time[-1] == pytest.approx(399 * 86400 / 2**17)
    assert_reads(save(counted), time_unit="ms")
    for name in ("time_ms", "Time [ms]", "t (msec)"):
        assert_reads(save(counted.replace("time", name)))
    assert_reads(save(counted.replace("\n", "\nms,rad,rad/s,Nm\n", 1)))
    assert "is in ms by the log" in refusal(save(counted.replace("time", "time_ms")), time_unit="us")


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
    ],
)
def test_date_times(spelling, save):
    stamps = pd.Timestamp("2024-03-04 12:59:58") + pd.to_timedelta(RUN.index * 10, unit="ms")
    assert_reads(save(RUN.assign(time=stamps.strftime(spelling)).to_csv(index=False, sep=";")))


def test_times_of_day_and_dates_that_are_ambiguous(save):
    stamps = pd.Timestamp("2024-03-04") + pd.to_timedelta(RUN.index * 10, unit="ms")
    assert_reads(save(RUN.assign(time=stamps.strftime("%H:%M:%S.%f")).to_csv(index=False)))
    spelling = "%d/%m/%Y %H:%M:%S.%f"
    overnight = save(RUN.assign(time=(stamps - pd.Timedelta("2s")).strftime(spelling)).to_csv(index=False))
    assert "day or the month first" in refusal(overnight)
    assert_reads(overnight, time_format=spelling)
    assert "does not fit" in refusal(overnight, time_format="%Y-%m-%d")


def test_only_the_wanted_signals_are_kept(save, monkeypatch):
    rows, extra = 20_000, 100
    header = HEADER + "".join(f",c{i}" for i in range(extra))
    path = save(header + "\n" + "".join(f"{i / 100},1,2,3{',1' * extra}\n" for i in range(rows)))
    monkeypatch.setattr("ddneural.adapters.formats.text.lines.BLOCK_BYTES", 100_000)
    monkeypatch.setattr("ddneural.adapters.formats.text.reader._LARGE_AREA", 0)
    tracemalloc.start()
    read_runs(problem(), path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * extra * 8 / 3
