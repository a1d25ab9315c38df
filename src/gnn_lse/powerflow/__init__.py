"""AC power flow for many scenarios on one grid. Start reading at `solver.py`, then `engine.py`.

A *scenario* is one set of loads, generator set-points and outages. A *chord step* is a Newton step that uses
the exact power mismatch but keeps one factorised Jacobian, that of a solved *reference* such as the base
case. A *kernel* is a function that Numba compiles. It solves a *block* of 16 scenarios at once, one in each
SIMD *lane*.

One scenario takes this path from `Solver.solve` to `Result`:

1. `solver.py`: `Solver.solve` checks the user's arrays and options.
2. `engine.py`: `PowerFlowEngine.solve` directs all the steps below. A lone scenario that changes only loads
   and set-points first tries the short cut in `setup/single_scenario.py`, and goes straight to step 8 if that
   solves it. Anything else is cut into chunks for the threads by `chunks.py`.
3. `conditions/operation.py`: `PreparedScenarios` turns a chunk into the tables that the kernels take.
4. `conditions/references.py` picks the scenario's reference: the base case, or the case scaled to a similar
   load. Its voltages are also the start, unless a model predicts one.
5. `kernels/chord.py` takes chord steps until the mismatch is within the tolerance. `kernels/adapted.py` does
   so where the scenario's Jacobian needs a correction, as after a generator outage.
6. `fallback.py`: if the steps stall, damped Newton takes over, and then continuation. A scenario that is
   still unsolved gets a `Status` (`status.py`) that says why.
7. `conditions/one_way.py`: with `q_limits=True`, generators beyond a reactive limit are fixed at it, and the
   scenario is solved again. Two-way limits are enforced within steps 5 and 6 instead.
8. `results/solution.py`: the voltages and statuses become a `Solution`, which computes branch flows and
   generator output on first use.
9. `results/result.py`: `Result` shows the `Solution` to the user.

Beside that path, `setup/` holds what is worked out once for each grid, and `refine.py` offers the paper's
refinement (LSE) and its rivals for evaluation.
"""
