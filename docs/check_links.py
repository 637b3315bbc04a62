"""Check a built site: every link within it leads to a file and an anchor, and no page loads anything from a network.

Usage: python docs/check_links.py FOLDER
"""

import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.anchors = {""}
        self.references = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        for name, value in attributes:
            if name == "id":
                self.anchors.add(value)
            elif name in ("href", "src") and value:
                self.references.append((tag, value))


def faults(folder):
    pages = {path: Page(path) for path in folder.resolve().rglob("*.html") if "_static" not in path.parts}
    if not pages:
        yield f"{folder} has no pages"
    for path, page in pages.items():
        for tag, reference in page.references:
            url = urlsplit(reference)
            goal = (path.parent / unquote(url.path)).resolve() if url.path else path
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    yield f"{path} loads {reference}"
            elif not goal.exists() or (goal in pages and unquote(url.fragment) not in pages[goal].anchors):
                yield f"{path} has a broken link: {reference}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
