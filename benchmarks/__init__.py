"""mcnode's figures, each beside its baseline. docs/performance.md gives the method of each."""
