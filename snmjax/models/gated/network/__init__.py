"""The LSTM that the large configs add as a channel."""
