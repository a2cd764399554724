"""A plain reader of ARPA text, and files to give it."""

import numpy as np

SMALL = """\\data\\
ngram 1=6
ngram 2=5
ngram 3=2

\\1-grams:
-99\t<s>\t-0.5
-0.9\t</s>
-1.7\t<unk>\t-0.25
-0.6\ta\t-0.3
-0.7\tb\t0.2
-0.8\tcafé\t-0.1

\\2-grams:
-0.3\t<s> a\t-0.15
-0.4\ta b\t-0.35
-0.45\tb </s>
-0.55\tb café\t-0.05
-1.1\t<unk> a

\\3-grams:
-0.2\t<s> a b
-0.1\ta b </s>

\\end\\
"""
SENTENCES = ["a b", "a b café a", "b café", "x a b b", "café", ""]


def entries_of(text):
  """Returns {n-gram: (log10 probability, back-off weight)} for a tidy file."""
  entries = {}
  for line in text.split("\n"):
    if "\t" in line:
      prob, words, *backoff = line.split("\t")
      entries[tuple(words.split(" "))] = float(prob), float(*backoff or [0])
  return entries


def text_of(entries, order):
  sections = [[g for g in entries if len(g) == n] for n in range(1, order + 1)]
  lines = ["\\data\\", *(f"ngram {n}={len(s)}" for n, s in enumerate(sections, 1))]
  for n, section in enumerate(sections, 1):
    lines += ["", f"\\{n}-grams:"]
    for ngram in section:
      prob, backoff = entries[ngram]
      lines.append(f"{prob}\t{' '.join(ngram)}" + f"\t{backoff}" * (n < order))
  return "\n".join([*lines, "", "\\end\\", ""])


def log10_prob(entries, ngram):
  """The format's own definition."""
  if ngram in entries:
    return entries[ngram][0]
  return entries.get(ngram[:-1], (0, 0))[1] + log10_prob(entries, ngram[1:])


def sentence_score(entries, order, sentence):
  known = [word if (word,) in entries else "<unk>" for word in sentence.split()]
  words = ("<s>", *known, "</s>")
  ngrams = (words[max(0, end - order) : end] for end in range(2, len(words) + 1))
  return sum(log10_prob(entries, ngram) for ngram in ngrams)


def random_entries(seed, order, closed):
  """Returns n-grams over a, b and c. Unless `closed`, their contexts may be absent."""
  rng = np.random.default_rng(seed)
  ngrams = [(word,) for word in ("<s>", "</s>", "<unk>", *"abc")]
  for length in rng.integers(2, order + 1, 25 * (order > 1)) if order > 1 else ():
    words = rng.choice([*"abc", "<unk>"], length).tolist()
    words[0] = "<s>" if rng.random() < 0.3 else words[0]
    words[-1] = "</s>" if rng.random() < 0.2 else words[-1]
    ngrams += [tuple(words[:n]) for n in range(2 if closed else length, length + 1)]
  rng.shuffle(ngrams)
  return {
    ngram: (-round(rng.uniform(0.5, 3), 4), round(rng.uniform(-1, 0.1), 4))
    for ngram in ngrams
  }


def random_sentences(seed, count=60):
  rng = np.random.default_rng(seed)
  return [" ".join(rng.choice([*"abcx"], rng.integers(9))) for _ in range(count)]


def written(folder, data, name="model.arpa"):
  (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
  return folder / name
