"""From the replicates to an `Estimate`, and how a result is shown."""
