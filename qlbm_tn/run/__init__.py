"""What every method runs on: the inputs, the ledger and the one driver."""
