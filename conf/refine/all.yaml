methods: [lse, chord, nr5, nr]  # each adds a `model+<name>` row
lse_iterations: 3
lse_tol: null  # p.u.; when set, lse stops early on reaching it
chord_iterations: 100  # at most
nr_iterations: 20  # at most
