"""The kinds of run. Each is one `Learner`, and nothing outside this folder needs to know which."""
