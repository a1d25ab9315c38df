"""Networks that predict voltages: plain torch modules, and their file."""
