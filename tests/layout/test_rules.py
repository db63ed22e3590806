"""What the tape says of itself is applied before the filter, whichever way the ticks come."""

import numpy as np
import polars as pl
import pytest

import pipeline
from pipeline.cli import main
from pipeline.olsen.statefile import read_state
from tests.agents.desk import Desk

OPEN = 1_709_649_000  # 09:30 in New York, on 2024-03-05
RULES = {"preset": "taq", "exclude_venues": ["D"], "trading_hours": True, "least_size": 2}
CONFIG = {"calendar": "XNYS", "rules": RULES}
PLANTED = {
    100: ({"conditions": "4 B"}, "condition"),
    110: ({"conditions": "@F I"}, "ok"),
    120: ({"cancel_flag": "08"}, "cancelled"),
    130: ({"cancel_flag": "01"}, "ok"),
    140: ({"origin": "D"}, "venue"),
    150: ({"size": 1}, "small_size"),
    160: ({"trade_id": 1152, "price": 50.01, "size": 252}, "duplicate"),
    170: ({"trade_id": 1152}, "ok"),
}


@pytest.fixture(scope="module")
def tape():
    rows = [
        {"time": OPEN - 3 + row, "price": 50 + row % 2 / 100 + (row == 152) / 100, "origin": "N"}
        | {"size": 100 + row, "conditions": "@", "cancel_flag": "00", "trade_id": 1000 + row}
        | PLANTED.get(row, ({},))[0]
        for row in range(300)
    ]
    return pl.DataFrame(rows)


EXPECTED = ["outside_hours"] * 3 + [PLANTED.get(row, (0, "ok"))[1] for row in range(3, 300)]


@pytest.mark.parametrize("mode", ["realtime", "historical"])
def test_each_rule_has_its_reason_under_taqs_own_names(tape, mode):
    taq = tape.rename({"conditions": "TR_SCOND", "cancel_flag": "TR_CORR", "trade_id": "TR_ID"})
    assert pipeline.clean(taq, mode=mode, config=CONFIG)["reason"].to_list() == EXPECTED


def test_single_ticks_and_a_worker_agree_also_across_a_restart(tape, tmp_path):
    olsen, reasons = pipeline.OlsenFilter(config=CONFIG), []
    for row, tick in enumerate(tape.to_dicts()):
        if row == 155:
            olsen.save(tmp_path / "state")
            olsen = pipeline.OlsenFilter.load(tmp_path / "state", config=CONFIG)
        reasons.append(olsen.update(**tick).reason)
    assert reasons == EXPECTED
    assert (
        pipeline.OlsenFilter(config=CONFIG).update_many(**tape.to_dict())["reason"].to_list()
        == EXPECTED
    )

    desk = Desk(**CONFIG)
    desk.write(*tape[:155].to_dicts())
    desk.write(tape[155:].to_dict(as_series=False))
    assert desk.verdicts("realtime")["reason"].to_list() == EXPECTED


def test_what_a_rule_rejects_teaches_the_filter_nothing(tape):
    late = tape[50:90].with_columns(pl.col("price") * 1.2, conditions=pl.lit("Z"), trade_id=0)
    late = late.with_columns(time=tape["time"][49] + 3600)
    mixed = pl.concat([tape[:50], late, tape[50:]], how="vertical_relaxed")
    with_them, without = (
        pipeline.clean(each, mode="realtime", config=CONFIG) for each in (mixed, tape)
    )
    assert with_them.filter(pl.col("conditions") != "Z")["credibility"].equals(
        without["credibility"]
    )


def test_a_column_that_is_no_trade_id_costs_no_tick(tape):
    assert pipeline.clean(tape.with_columns(trade_id=7, size=100))["accepted"].all()


@pytest.mark.parametrize(
    ("rules", "cells", "rejected"),
    [
        ({"exclude_conditions": [2, 7]}, [[37], [14, 2], None], [False, True, False]),
        ({"exclude_conditions": [7]}, ["37", "12,7", ""], [False, True, False]),
        ({"keep_conditions": ["@", "F"]}, ["@ F", "@T", None], [False, True, False]),
        ({"exclude_conditions": ["late"]}, ["odd", "odd;late", "lately"], [False, True, False]),
    ],
)
def test_conditions_as_signs_words_and_lists(rules, cells, rejected):
    trades = pl.DataFrame({"time": OPEN + np.arange(3), "price": 5.0, "kind_of_sale": cells})
    config = {"rules": rules, "input": {"conditions": "kind_of_sale"}}
    assert (pipeline.clean(trades, config=config)["reason"] == "condition").to_list() == rejected
    with pytest.raises(pipeline.InputError, match="needs the field conditions"):
        pipeline.clean(trades, config={"rules": rules})


def test_explain_uses_the_rules_that_the_results_record(tape, tmp_path, capsys):
    tape.write_csv(tmp_path / "t.csv")
    (tmp_path / "s.toml").write_text('[rules]\npreset = "taq"\n[kafka]\nsasl.password = "hush"')
    out, state = str(tmp_path / "out.parquet"), str(tmp_path / "state")
    assert (
        main(
            [
                "clean",
                str(tmp_path / "t.csv"),
                "-o",
                out,
                "--config",
                str(tmp_path / "s.toml"),
                "--state-out",
                state,
            ]
        )
        == 0
    )
    assert main(["explain", out, "--seq", "100"]) == 0
    printed = capsys.readouterr()
    assert "Real time:  rejected as condition" in printed.out and "trust" not in printed.out
    recorded = pl.read_parquet_metadata(out)["olsen"]
    assert pipeline.__version__ in recorded and "hush" not in recorded
    assert read_state(state).made_by.settings.rules.preset == "taq"
