"""The `trial` of a model on a few throwaway rows, its `findings`, and its `fingerprint`."""
