"""`pipeline.clean` and `pipeline.read`: ticks in, a frame of the same library out."""

import logging
from pathlib import Path
from typing import Any, cast

import polars as pl

from pipeline.cleaning.cleaner import Mode
from pipeline.cleaning.run import Run, RunOptions
from pipeline.cleaning.state_chain import StateChain
from pipeline.files import ReadOptions
from pipeline.files.output.target import refuse_overwriting
from pipeline.frames.inputs import (
    Config,
    Frame,
    as_settings,
    for_python,
    is_pandas,
    like_input,
    open_ticks,
    pandas_frame,
)
from pipeline.frames.pandas_frames import to_pandas, without_places
from pipeline.layout.layout import UNREADABLE

log = logging.getLogger("olsen")


def clean(
    frame: Frame,
    *,
    mode: Mode = "historical",
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
    start: object = None,
    two_pass: bool = False,
    state_in: str | Path | None = None,
    state_out: str | Path | None = None,
    weak: bool = False,
    splits: Any = None,
) -> Frame:
    """Judge the ticks of a frame, a Series, an Arrow table or a path, as `olsen clean` does.

    Rows keep their order, and in pandas their index. A list of frames or paths is merged by time.
    `instrument` is that of rows that name none.
    Rows before `start` only build the filter up. Historical verdicts use hindsight: for a
    backtest, pass `mode="realtime"`. `state_in` carries on from the file that an earlier run wrote
    as its `state_out`. `splits` is a frame or a path with the columns time, instrument and factor.

    >>> ticks = pl.DataFrame({"time": range(1_700_000_000, 1_700_000_005)})
    >>> ticks = ticks.with_columns(price=pl.Series([1.25, 1.2501, 1.2502, 1.52, 1.2501]))
    >>> clean(ticks)["accepted"].to_list()
    [True, True, True, False, True]
    """
    chain = StateChain(state_in, state_out)
    settings = as_settings(config, chain.settings)
    options = ReadOptions(instrument, time_format, earlier=chain.earlier_run)
    numbered = is_pandas(frame)
    with open_ticks(
        frame, settings, options, numbered=numbered, with_index=bool(state_out)
    ) as reader:
        refuse_overwriting(state_out, reader.files)
        run = Run(reader, RunOptions(mode, start, two_pass, weak=weak, splits=splits), chain)
        results = pl.concat(run.results())
    for hint in run.summary.hints():
        log.warning("%s", for_python(hint))
    if not ((reader.paths or state_in) and results[UNREADABLE].count()):
        results = results.drop(UNREADABLE)
    if numbered:
        converted = to_pandas(results, pandas_frame(frame))
    else:
        converted = like_input(without_places(results), frame)
    run.save_state()
    return cast(Frame, converted)


def read(data: Any, *, config: Config = None, **options: Any) -> pl.DataFrame:
    """The ticks of files or folders as `olsen clean` reads them, merged by time and unjudged.

    `options` are named after the flags: `instrument`, `layout`, `time_format`, `separator`,
    `decimal_mark`, `encoding`, `header_line`, `order` and `price_unit`. The column `unreadable` is
    there only if some text could not be read.
    """
    with open_ticks(data, as_settings(config), ReadOptions(**options)) as reader:
        for line in reader.describe():
            log.info("%s", for_python(line))
        ticks = pl.concat([pl.DataFrame(schema=reader.schema), *reader])
    return ticks if reader.unreadable_rows else ticks.drop(UNREADABLE)
