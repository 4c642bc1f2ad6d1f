"""Looking after a home: `doctor` with its checks, `backup`, and `prune`."""
