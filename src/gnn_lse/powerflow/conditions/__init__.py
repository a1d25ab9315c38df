"""What a scenario may change beyond its loads: outages, the slack, reactive limits and devices."""
