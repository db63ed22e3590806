"""The flags and the progress bar of every command that reads tick files."""

import argparse
import sys
from collections.abc import Iterator

import msgspec
import polars as pl
from tqdm import tqdm

from pipeline.files import ReadOptions, TickReader
from pipeline.files.options import EarlierRun
from pipeline.files.output.target import refuse_overwriting
from pipeline.frames.inputs import as_settings
from pipeline.layout.columns import FIELDS, TAPE_FIELDS
from pipeline.operators.calendars import calendar
from pipeline.settings import Settings

_FIELDS = (*FIELDS, *TAPE_FIELDS)
_READ_FLAGS = (
    *("layout", "time_format", "separator", "decimal_mark", "encoding"),
    *("header_line", "order", "price_unit"),
)
_OUTPUT_FLAGS = ("output", "report", "origins", "risk", "events", "fair", "state_out")


def add_input_arguments(
    parser: argparse.ArgumentParser,
    nargs: str = "+",
    instrument: str = "the instrument of all rows; among verdicts, the ones to choose",
) -> None:
    """Add the files to read, and a flag for each guess about them."""
    parser.add_argument(
        "inputs", nargs=nargs, metavar="IN", help="files or folders; - is standard input"
    )
    add = parser.add_argument_group(
        "how to read the files (each is guessed if left out)"
    ).add_argument
    add(
        "--column",
        action="append",
        default=[],
        type=_column,
        metavar="FIELD=NAME",
        help=f"the name or number of a field's column: {', '.join(_FIELDS)}. "
        "time=DATE+TIME and instrument=ROOT+SUFFIX join several; FIELD= says there is none",
    )
    add("--layout", metavar="NAME", help="a vendor's layout, such as histdata-bars, or none")
    add("--instrument", metavar="NAME", help=instrument)
    add("--time-zone", metavar="ZONE", help="of times that name none: Europe/Zurich, UTC-5")
    add("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M:%%S%%.f'")
    add("--time-unit", choices=("s", "ms", "us", "ns"), help="of epoch numbers")
    add("--separator", type=_separator, metavar="CHAR", help="between cells; tab for a tab")
    add("--decimal-mark", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--price-unit", type=float, metavar="X", help="of prices in fixed point, such as 1e-9")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--header-line", type=_line, metavar="N", help="where the column names are; 0 for none")
    add("--order", choices=("oldest-first", "newest-first", "unsorted"), help="of the rows")


def add_calendar_argument(parser: argparse.ArgumentParser) -> None:
    """Add --calendar, which `with_calendar` applies."""
    parser.add_argument(
        "--calendar",
        metavar="NAME",
        help="fx, continuous, or an exchange's code such as XNYS; by default the ticks tell",
    )


def with_calendar(args: argparse.Namespace, settings: Settings) -> Settings:
    """The settings, with the flag's calendar for the instruments that have none of their own."""
    if not args.calendar:
        return settings
    calendar(args.calendar)
    return msgspec.structs.replace(
        settings, defaults=settings.defaults | {"calendar": args.calendar}
    )


def open_inputs(
    args: argparse.Namespace,
    settings: Settings,
    keep_instruments: bool = False,
    earlier: EarlierRun | None = None,
) -> TickReader:
    """A reader of the files on the command line. Says on standard error how it reads them.

    With `keep_instruments`, --instrument names only the rows that name none themselves.
    """
    flags = dict(args.column, time_zone=args.time_zone, time_unit=args.time_unit)
    given = {name: value for name, value in flags.items() if value is not None}
    layout = msgspec.structs.replace(settings.input, **given)
    options = ReadOptions(
        instrument=args.instrument,
        is_instrument_for_all=not keep_instruments,
        earlier=earlier or EarlierRun(),
        **{name: getattr(args, name) for name in _READ_FLAGS},
    )
    reader = TickReader(args.inputs, msgspec.structs.replace(settings, input=layout), options)
    for line in reader.describe():
        print(line, file=sys.stderr)
    for name in _OUTPUT_FLAGS:  # a folder's files are known only now
        refuse_overwriting(getattr(args, name, None), reader.files)
    return reader


def with_recorded(
    args: argparse.Namespace, given: Settings, recorded: Settings | None, where: str
) -> Settings:
    """The settings that a file records, under those of --config. Says so if that changes any."""
    if recorded is None:
        return given
    settings = as_settings(args.config_values, recorded)
    if settings != given:
        rest = f", where {args.config} gives no others" if args.config else ""
        print(f"Using the settings that {where} records{rest}.", file=sys.stderr)
    return settings


def input_flags(args: argparse.Namespace, reader: TickReader) -> list[str]:
    """The flags with which another command reads and judges the files as this one does."""
    flags = [f"--column={field}={name}" for field, name in args.column]
    if args.instrument and not reader.has_verdicts:
        flags.append("--column=instrument=")
    for name in (*_READ_FLAGS, "time_zone", "time_unit", "config"):
        value = getattr(args, name)
        if value is not None:
            flags.append(f"--{name.replace('_', '-')}={value}")
    return flags


def with_progress(reader: TickReader) -> Iterator[pl.DataFrame]:
    """A reader's batches. A bar, on a terminal only, shows how far it has come."""
    shape = "{percentage:3.0f}% {bar} {desc}, {remaining} left"
    with tqdm(total=1.0, bar_format=shape, disable=None, leave=False, desc="0 ticks") as bar:
        ticks = 0
        for batch in reader:
            ticks += batch.height
            bar.set_description_str(f"{ticks:,} ticks", refresh=False)
            bar.update(reader.share_read - bar.n)
            yield batch


def _column(text: str) -> tuple[str, str]:
    field, equals, name = text.partition("=")
    if not equals or field not in _FIELDS:
        raise argparse.ArgumentTypeError(
            f"found {text!r}; write FIELD=NAME, with one of {', '.join(_FIELDS)}"
        )
    return field, name


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _line(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"found {text!r}; give a line's number, or 0 for none")
    return int(text)
