"""Every method on every suite: accuracy, mismatch and time."""
