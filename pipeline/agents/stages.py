"""Every stage that a worker can run. Each comes after the stages whose output it reads."""

from pipeline.agents.arbitrage import Arbitrage, GatherBaskets
from pipeline.agents.bars import Bars
from pipeline.agents.cleaning.stage import Cleaning
from pipeline.agents.directory import Directory
from pipeline.agents.risk import Portfolios, Valuing
from pipeline.agents.stage import Stage
from pipeline.agents.volatility import Measuring

STAGES: list[type[Stage]] = [
    Cleaning,
    Directory,
    Measuring,
    Portfolios,
    Valuing,
    Bars,
    GatherBaskets,
    Arbitrage,
]
