import numpy as np
import pytest
from log_samples import RUN, SIGNALS, STEP, assert_reads, gain, problem, refusal, table

from ddneural.adapters import read_runs

nptdms = pytest.importorskip("nptdms")

START = np.datetime64("2024-05-01T12:00:00", "us")


def signals(rows=slice(None), **properties):
    return [nptdms.ChannelObject("rig", name, RUN[name].to_numpy()[rows], properties) for name in SIGNALS]


def stamps(group="clock", name="time", rows=slice(None)):
    return nptdms.ChannelObject(group, name, RUN.time.to_numpy()[rows])


@pytest.fixture
def save(tmp_path):
    def write(*segments):
        with nptdms.TdmsWriter(tmp_path / "log.tdms") as writer:
            for segment in segments:
                writer.write_segment(segment)
        return tmp_path / "log.tdms"

    return write


def test_the_unit_of_the_increment_and_of_the_offset(save):
    path = save(signals(wf_increment=10.0, wf_start_offset=500.0, wf_xunit_string="ms"))
    assert assert_reads(path, RUN.assign(time=RUN.time + 0.5)) == ""
    assert gain(path) == pytest.approx(3, rel=2e-3)
    assert "'Hz', which is no known unit" in refusal(save(signals(wf_increment=0.5, wf_xunit_string="Hz")))


@pytest.mark.parametrize("properties", [{}, {"wf_increment": 1.0}, {"wf_increment": 0.0}])
def test_the_time_channel_is_in_another_group(properties, save):
    path = save([*signals(**properties), stamps()])
    assert "'clock/time' is taken as the time" in assert_reads(path)
    assert assert_reads(path, time="time") == ""
    assert gain(path) == pytest.approx(3, rel=2e-3)


def test_a_time_that_is_named_beats_the_increment(save):
    assert_reads(save([*signals(wf_increment=0.5), stamps()]), time="time")
    assert_reads(save([*signals(wf_increment=0.5), stamps(name="ticks")]), time="ticks")
    shorter = save([*signals(wf_increment=STEP), stamps(rows=slice(50))])
    assert "data.time is not used" in assert_reads(shorter, time="time")


def test_an_increment_of_one_with_nothing_else_is_no_timing(save):
    path = save(signals(wf_increment=1.0))
    assert "data.time_unit" in refusal(path)
    assert_reads(path, RUN.assign(time=np.arange(len(RUN))), time_unit="s")
    assert_reads(path, period=STEP)


@pytest.mark.parametrize("properties", [{"xchannel": "x"}, {"wf_xcolumns": "one"}])
def test_a_group_may_declare_its_time_channel(properties, save):
    assert_reads(
        save([nptdms.GroupObject("rig", properties), stamps("rig", "x"), *signals(wf_increment=1.0)])
    )


@pytest.mark.parametrize("advance", [0, 1])
def test_segments_that_follow_one_another(advance, save):
    starts = [START + np.timedelta64(advance * i, "s") for i in range(4)]
    parts = [
        signals(slice(100 * i, 100 * i + 100), wf_increment=STEP, wf_start_time=starts[i]) for i in range(4)
    ]
    assert assert_reads(save(*parts)) == ""


@pytest.mark.parametrize(
    "later", [{"wf_start_time": START + np.timedelta64(7, "s")}, {"wf_start_offset": 7.0}]
)
def test_a_segment_that_starts_later_leaves_a_gap(later, save):
    first = signals(slice(200), wf_increment=STEP, wf_start_time=START, wf_start_offset=0.0)
    runs, _ = read_runs(problem(), save(first, signals(slice(200, None), **later)))
    expected = RUN.assign(time=RUN.time + 5 * (RUN.index >= 200))
    assert [len(run.time) for run in runs] == [200, 200]
    np.testing.assert_allclose(np.vstack([table(run) for run in runs]), expected, atol=1e-12)


def test_an_increment_that_changes(save):
    path = save(signals(slice(200), wf_increment=STEP), signals(slice(200, None, 2), wf_increment=2 * STEP))
    assert "wf_increment changes" in assert_reads(path, RUN.iloc[np.r_[:200, 200:400:2]])


def test_timing_that_is_set_after_the_samples(save):
    assert_reads(save(signals(wf_increment=1.0), signals(slice(0), wf_increment=STEP)))
    assert_reads(save(signals(slice(200)), signals(slice(200, None), wf_increment=STEP)))


def test_a_start_time_of_zero_is_no_date(save):
    states = signals(wf_increment=STEP, wf_start_time=START)[:2]
    torque = signals(wf_increment=STEP, wf_start_time=np.datetime64("1904-01-01", "us"))[2]
    assert "only some waveforms have a start time" in assert_reads(save([*states, torque]))


@pytest.mark.parametrize("blank", [0, 4096])
@pytest.mark.parametrize("waveform", [True, False])
def test_every_whole_sample_of_a_file_that_is_cut_short(waveform, blank, save, capfd):
    halves = slice(200), slice(200, None)
    path = save(
        *(signals(h, wf_increment=STEP) if waveform else [*signals(h), stamps("rig", rows=h)] for h in halves)
    )
    path.write_bytes(path.read_bytes()[: -8 * 50 + 3] + bytes(blank))
    assert "cut short" in assert_reads(path, RUN[:350])
    assert capfd.readouterr() == ("", "")
