"""Workers to run on: local processes, or jobs in a queue. The way in is `connect`."""
