"""From verdicts to one price series for each instrument, placed in its market's trading day."""
