"""From files to runs."""

from pathlib import Path

import numpy as np

from ddneural.runs import Run


def read_runs(problem, logs=None):
    import pandas as pd

    if logs is None:
        base = problem.source.parent if problem.source else Path()
        logs = [
            p
            for name in problem.data.logs
            for p in ([Path(name)] if Path(name).is_absolute() else sorted(base.glob(name)))
        ]
    runs = []
    for log in logs:
        frame = pd.read_csv(log) if isinstance(log, str | Path) else pd.DataFrame(log)
        for _, part in frame.groupby(problem.data.run) if problem.data.run else [(0, frame)]:

            def column(name, signal):
                return part[name].to_numpy(float) * signal.scale if name else np.full(len(part), np.nan)

            states = [
                column((s.column or n) if s.measured else None, s) + s.offset
                for n, s in problem.states.items()
            ]
            states = [
                np.unwrap(x) if s.angle else x for x, s in zip(states, problem.states.values(), strict=True)
            ]
            inputs = [column(s.column or n, s) + s.offset for n, s in problem.inputs.items()]
            rates = np.column_stack([column(s.derivative_column, s) for s in problem.states.values()])
            clock = problem.data.time or "time"
            time = part[clock].to_numpy(float) if clock in part else None
            if problem.data.period:
                time = np.arange(len(part)) * problem.data.period
            name = Path(log).name if isinstance(log, str | Path) else "run"
            runs.append(
                Run(
                    np.column_stack(states),
                    np.column_stack(inputs),
                    time,
                    None if np.isnan(rates).all() else rates,
                    name,
                )
            )
    return tuple(runs), ()
