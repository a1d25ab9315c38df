suites: [test, heavy, n1]  # also n2 and collapse; one name needs no brackets
scenarios: 100  # in each suite but `test`
pypower_scenarios: 20  # PYPOWER's slow baselines solve the first this many of each suite
seed: 0  # of the suites; apart from the run's, so every run meets the same scenarios
threads: 1  # for every timed method; PYPOWER uses one
