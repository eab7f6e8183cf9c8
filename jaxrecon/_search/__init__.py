"""The search of `discover`: one kind of candidate, one score, one proposer and one queue."""
