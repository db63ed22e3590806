"""Every stage that a worker can run. Each comes after the stages whose output it reads."""

from pipeline.agents.cleaning.stage import Cleaning
from pipeline.agents.directory import Directory
from pipeline.agents.stage import Stage

STAGES: list[type[Stage]] = [Cleaning, Directory]
