"""What all kinds of step share: request and outcome, the session, storage, logs and the memory budget."""
