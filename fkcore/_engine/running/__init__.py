"""How a public `call` runs: its options, and its replicates in seeded `blocks`."""
