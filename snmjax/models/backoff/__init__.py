"""N-gram models that fall back on shorter contexts."""

STORED = {
  "model": "model.Backoff",
  "level": "model.Level",
  "interpolated": "interpolated.Interpolated",
  "interpolated_level": "interpolated.Level",
  "raw_scores": "stupid.RawScores",
}
