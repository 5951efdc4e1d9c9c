"""Let MkDocs show the repository as it is laid out, so that the pages' links also work as files."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_AS_THEY_ARE = ["*.md", "docs/**/*.md", "docs/*.png", "docs/*.css", "checkpoints/*/*.md"]
_AS_LISTINGS = {"examples/*.py": "python", "CITATION.cff": "yaml", "LICENSE": "text"}


def _listings() -> dict[str, str]:
    found = ((ROOT.glob(pattern), language) for pattern, language in _AS_LISTINGS.items())
    return {x.relative_to(ROOT).as_posix(): language for paths, language in found for x in paths}


def on_files(files: Files, config: Any) -> Files:
    own = [each for each in files if each.src_dir != config.docs_dir]  # the theme's
    for path in (path for pattern in _AS_THEY_ARE for path in ROOT.glob(pattern)):
        own.append(File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, False))
    for name, language in _listings().items():
        text = f"# {name}\n\n```{language}\n{(ROOT / name).read_text(encoding='utf-8')}```\n"
        own.append(File.generated(config, f"{name}.md", content=text))
    return Files(own)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder, listings = posixpath.dirname(page.file.src_uri), _listings()

    def link(match: re.Match[str]) -> str:
        is_listing = posixpath.normpath(posixpath.join(folder, match[1])) in listings
        return f"]({match[1]}{'.md' * is_listing})"

    return re.sub(r"\]\(([^)]+)\)", link, markdown)
