import numpy as np
import pandas as pd
import pytest
from log_samples import RUN, SIGNALS, assert_reads, problem, refusal, table

from ddneural.adapters import read_runs


def read(log, **keys):
    runs, warnings = read_runs(problem(**keys), log)
    return runs, " ".join(warnings)


def stamped(time):
    return {"time": time, "position": np.sin(time), "velocity": np.cos(time), "torque": np.cos(3 * time)}


def sparse(**signals):
    frames = [pd.DataFrame({"time": time, name: values}) for name, (time, values) in signals.items()]
    return pd.concat(frames).sort_values("time", kind="stable")


@pytest.mark.parametrize("seed", range(3))
def test_uneven_stamps_are_no_gaps(seed):
    random = np.random.default_rng(seed)
    for steps in (
        random.uniform(0.1, 1.9, 3000),
        random.exponential(1, 3000),
        np.tile([0.01, 0.01, 2], 1000),
        np.r_[np.ones(2950), np.full(50, 20)],
        np.r_[np.geomspace(1e-4, 1, 2980), np.geomspace(1, 100, 20)],
    ):
        log = stamped(np.cumsum(steps) / 1000)
        assert assert_reads(log, pd.DataFrame(log)) == ""


def test_two_gaps_in_a_short_run_are_no_jitter():
    steps = np.r_[np.ones(5), 7, np.ones(8), 7, np.ones(3)]
    assert "split at 2 gaps" in read(stamped(np.cumsum(np.r_[0, steps]) / 100))[1]


def test_a_gap_splits_the_run():
    log = RUN.drop(range(100, 120))
    runs, warnings = read(log)
    assert [run.name for run in runs] == ["log 1, part 1", "log 1, part 2"] and "split at 1 gap" in warnings
    np.testing.assert_array_equal(table(runs[1]), RUN[120:])
    assert_reads(log, log, max_gap=0.5)
    assert "split at 3 gaps" in read(RUN.drop([i for i in range(100, 160) if i not in (120, 140)]))[1]
    assert len(read(RUN[RUN.index % 20 < 5])[0]) == 20


@pytest.mark.parametrize("name", [*SIGNALS, "time"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_missing_value_is_never_bridged_in_silence(name, value):
    log = RUN.copy()
    log.loc[150, name] = value
    runs, warnings = read(log)
    np.testing.assert_array_equal(np.vstack([table(run) for run in runs]), RUN.drop(150))
    assert ("dropped 1 row with no time" if name == "time" else "split at 1 gap") in warnings


def test_many_missing_inputs_are_held_openly():
    log = RUN.assign(torque=RUN.torque.where(RUN.index % 10 != 5))
    assert "held an input at 40 places" in assert_reads(log, log.ffill())


def test_repeated_and_unordered_rows():
    assert "dropped 2 rows with a repeated time" in assert_reads(RUN.loc[sorted([*RUN.index, 0, 77])])
    order = np.arange(len(RUN))
    order[[0, 1, 50, 51, 100, 300, 398, 399]] = [1, 0, 51, 50, 300, 100, 399, 398]
    for rows in (order, order[::-1], np.random.default_rng(0).permutation(order)):
        assert "out of order" in assert_reads(RUN.loc[rows])
    assert "too coarse" in refusal(RUN.assign(time=RUN.time.round(1)))


@pytest.mark.parametrize(("rows", "shift"), [(400, 0), (400, 0.003), (400, 2.005), (3, 0)])
def test_a_restart_splits_the_run(rows, shift):
    second = (-RUN[:rows]).assign(time=RUN.time + shift)
    runs, warnings = read(pd.concat([RUN[:rows], second]))
    assert "split at 1 restart" in warnings
    np.testing.assert_array_equal(table(runs[0]), RUN[:rows])
    np.testing.assert_array_equal(table(runs[1]), second)


def test_a_run_column_tells_interleaved_runs_apart():
    other = (-RUN).assign(time=RUN.time)
    log = pd.concat([RUN.assign(trial="a"), other.assign(trial="b")]).sort_values("time", kind="stable")
    for keys in ({}, {"period": 0.01}):
        runs, _ = read(log, run="trial", **keys)
        assert [run.name for run in runs] == ["log 1, run a", "log 1, run b"]
        np.testing.assert_allclose(table(runs[1]), other)
    assert "data.run" in refusal(log)


def test_states_are_interpolated_and_inputs_held():
    fast, slow, commands = np.arange(401) / 100, np.arange(134) * 0.03 + 0.004, np.arange(40) / 10 + 0.0021
    log = sparse(
        position=(fast, np.sin(fast)), velocity=(slow, np.cos(slow)), torque=(commands, np.arange(40.0))
    )
    (run,), warnings = read(log)
    assert run.time[0] >= slow[0] and run.time[-1] <= slow[-1] and "does not cover" in warnings
    error = np.abs(run.states[:, 1] - np.cos(run.time)).max()
    assert error <= 0.03**2 / 8
    assert any("'velocity' is interpolated" in text and f"{error:.2g}" in text for text in run.assumptions)
    assert set(commands[1:]) <= set(run.time)
    np.testing.assert_array_equal(run.inputs[:, 0], np.floor((run.time - 0.0021) * 10 + 1e-9))
    (linear,), _ = read(log, input_interpolation="linear")
    np.testing.assert_allclose(linear.inputs[:, 0], (linear.time - 0.0021) * 10)


@pytest.mark.parametrize("name", ["velocity", "torque"])
def test_nothing_is_bridged_across_one_signals_gap(name):
    signals = {key: (RUN.time, RUN[key]) for key in SIGNALS}
    kept = RUN[(RUN.index % 2 == 0) & ~RUN.time.between(1.01, 1.99)]
    runs, _ = read(sparse(**{**signals, name: (kept.time, kept[name])}))
    assert len(runs) == 2 and runs[0].time[-1] < 1.02 and runs[1].time[0] == 2


def test_one_signals_rows_after_anothers():
    assert_reads(pd.concat([RUN[["time", name]] for name in SIGNALS]))


def test_scale_offset_and_window():
    log = RUN.assign(position=np.degrees(RUN.position - 0.5), torque=RUN.torque * -1000)
    keys = {"position": {"scale": np.pi / 180, "offset": 0.5}, "torque": {"scale": -0.001}}
    assert_reads(log, RUN[100:251], window=[1, 2.5], **keys)
    assert "from 0 to 3.99 s" in refusal(RUN, window=[10, 20])
    assert "has no scale" in assert_reads(RUN.rename(columns={"position": "position [deg]"}))


def test_angles():
    turning = RUN.assign(position=3 * RUN.time)
    wrapped = turning.assign(position=(turning.position + np.pi) % (2 * np.pi) - np.pi)
    for log in (turning, wrapped):
        assert_reads(log, turning, position={"angle": True})
    assert "set angle = true" in assert_reads(wrapped, wrapped)
    assert "no wrap of an angle" in refusal(
        wrapped.assign(position=np.degrees(wrapped.position)), position={"angle": True}
    )
    upright = RUN.assign(position=np.pi + RUN.position / 2)
    keys = {"angle": True, "equilibrium": np.pi, "range": [2, 4]}
    assert_reads(upright.assign(position=np.angle(np.exp(1j * upright.position))), upright, position=keys)


def test_a_state_that_is_not_measured():
    assert_reads(RUN.drop(columns="velocity"), RUN.assign(velocity=np.nan), velocity={"measured": False})


def test_rows_with_derivatives_need_no_time():
    log = RUN[SIGNALS].assign(acceleration=np.where(RUN.index == 3, np.nan, 1.0))
    (run,), warnings = read(log, velocity={"derivative_column": "acceleration", "scale": 2, "offset": 5})
    assert run.time is None and "dropped 1 row with a missing value" in warnings
    np.testing.assert_array_equal(run.derivatives, [[np.nan, 2]] * 399)


def test_a_clock_is_required_and_never_chosen_among_two():
    assert "data.period" in refusal(RUN[SIGNALS])
    assert_reads(RUN[SIGNALS], period=0.01)
    assert "'time' or 'timestamp'" in refusal(RUN.assign(timestamp=RUN.time * 2))
    assert "too few rows" in refusal(RUN[:1])
    assert "has no values" in refusal(RUN.assign(torque=np.nan))
