from contextlib import contextmanager

from hypothesis import strategies as st


@contextmanager
def damaged(path, data):
    """The file with a piece cut out or replaced, until the block ends."""
    text = path.read_text()
    start = data.draw(st.integers(0, len(text)))
    end = data.draw(st.sampled_from([start, start + 1, start + 9, len(text)]))
    path.write_text(text[:start] + data.draw(st.sampled_from(["", "\n", " x ", " 0 ", "-", "9", "nan"])) + text[end:])
    try:
        yield
    finally:
        path.write_text(text)
