"""Users' config files, in any encoding."""

import json
import re
from typing import Any

import yaml

from refield.io.encodings import open_text
from refield.io.sources import FileName, Source
from refield.support.limits import MOST_CHARACTERS, require_modest_yaml


class _Loader(yaml.SafeLoader):
    """Safe YAML in which a key cannot silently replace an earlier one."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys_so_far = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value != "<<":
                if key.value in keys_so_far:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                keys_so_far.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: Any, node: Any) -> Any:
    """YAML 1.1 reads 010 as 8 and 1:30 as 90, which no user means."""
    if ":" in node.value:
        return node.value
    return int(node.value) if node.value.isdecimal() else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_implicit_resolver(  # YAML 1.1 takes 1e-6 for a string.
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_config(path: FileName) -> dict[str, Any]:
    """The keys and values of a YAML or JSON file."""
    source = Source.find(path)
    if not source.path.stat().st_size:
        return {}
    with open_text(source) as file:
        text = file.read(MOST_CHARACTERS + 1)
    if len(text) > MOST_CHARACTERS:
        raise source.error(
            f"it has over {MOST_CHARACTERS:,} characters, which is the limit for a config. Check "
            "that this is the right file."
        )
    text = text.replace("\u00a0", " ").rstrip("\x1a")
    if text.lstrip().startswith("{") and "\t" in text:
        text = text.expandtabs(2)  # JSON allows tabs, and YAML does not.
    require_modest_yaml(text, source, _Loader)
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
        json.dumps(documents)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise source.error(
            f"{line}{error.problem}. Write YAML: 'key: value', indented with spaces."
        ) from None
    except (yaml.YAMLError, TypeError, ValueError, LookupError, AttributeError) as error:
        raise source.error(f"this is not plain YAML ({error}). Correct it.") from None
    if len(documents) > 1 or not all(isinstance(each, dict) for each in documents):
        raise source.error("a config is one block of 'key: value' lines, with a space after ':'.")
    if match := re.search(r":\s+([\u201c\u2018].*[\u201d\u2019])", re.sub("#.*", "", text)):
        raise source.error(f"{match[1]} is in typographic quotes. Use plain ones.")
    return documents[0] if documents else {}
