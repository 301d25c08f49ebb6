from types import SimpleNamespace

from tests import resuming


def test_a_page_a_library_or_a_setting_starts_the_long_suite_again(tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    seen = [resuming.state(tmp_path)]
    assert resuming.state(tmp_path) == seen[0]
    (tmp_path / "docs" / "page.md").write_text("new")
    seen.append(resuming.state(tmp_path))
    monkeypatch.setenv("XLA_FLAGS", "--other")
    seen.append(resuming.state(tmp_path))
    newer = SimpleNamespace(name="jax", version="99")
    monkeypatch.setattr(resuming.metadata, "distributions", lambda: [newer])
    assert len({*seen, resuming.state(tmp_path)}) == 4
