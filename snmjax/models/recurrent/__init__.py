"""The LSTM that the gated SNM's network and the neural baseline share. No family."""
