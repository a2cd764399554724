"""A hypothesis strategy that damages a file's bytes."""

import hypothesis.strategies as st


@st.composite
def damaged(draw, data):
  """Replaces a few short runs by random bytes, or by runs from elsewhere."""
  place = st.integers(0, len(data))
  copied = place.map(lambda at: data[at : at + 4])
  result = data
  for _ in range(draw(st.integers(1, 3))):
    at, length = draw(place), draw(st.integers(0, 6))
    result = result[:at] + draw(st.binary(max_size=3) | copied) + result[at + length :]
  return result
