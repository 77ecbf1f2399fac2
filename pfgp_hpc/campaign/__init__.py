"""The loop that joins a learner, a pool of workers and the record: ask, evaluate, store, tell."""
