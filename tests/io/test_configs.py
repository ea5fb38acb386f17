import pytest

from refield import InputError
from refield.io.configs import read_config

YAML = "# Café\nseed: 010\npaper:\n  epsilon: 1e-6\n"


@pytest.mark.parametrize(
    "content",
    [
        *(YAML.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "latin-1")),
        YAML.replace("\n", "\r\n").replace(" ", "\u00a0").encode(),
        b'{\n\t"seed": 10,\n\t"paper": {"epsilon": 1e-6}\n}',
    ],
)
def test_spellings_of_one_config(tmp_path, content):
    (tmp_path / "config").write_bytes(content)
    assert read_config(tmp_path / "config") == {"seed": 10, "paper": {"epsilon": 1e-6}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 1\nseed: 2\n", "line 2: the key 'seed' is given twice"),
        ("paper:\n\tepsilon: 1\n", "line 2.*indented with spaces"),
        ("seed:1\n", "a space after"),
        ("seed: 1\n---\nseed: 2\n", "one block"),
        ("results: \u201cout\u201d\n", "typographic"),
        ("seed: !!python/name:math.pi\n", "line 1"),
    ],
)
def test_unclear_configs_are_refused(tmp_path, text, cause):
    (tmp_path / "config").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / "config")
