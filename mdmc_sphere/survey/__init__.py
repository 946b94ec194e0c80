"""Many runs: batches, applied filters, Monte Carlo studies and their executors."""
