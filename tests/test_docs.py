"""The examples in the README and docs/ run as they stand, and their links lead somewhere.

A page's blocks run in order in one shell. A block that shows an error on purpose names the status in a
comment, such as `# 422`. The sentences of any answer that a page shows are those that the server gives.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
DOCS_ADDRESS = "127.0.0.1:8000"

CALL = re.compile(r"^[^#\n]*\b(curl|stochstab run) ", re.MULTILINE)
SETUP = re.compile(r"^[^#\n]*\b(make|docker|pip|git clone|stochstab (serve|worker)) ", re.MULTILINE)

SENTENCE = re.compile(r'(?:[^\s"…]+ ){5,}[^\s"…]+')

# Notes each response's status, since curl exits 0 on an HTTP error and a pipe can hide any other.
CURL = """#!/bin/sh
trace=$(mktemp "$STATUSES.XXXXXX")
{curl} --trace-ascii "$trace" "$@"
code=$?
sed -n 's|^0000: HTTP/[0-9.]* \\([0-9]*\\).*|\\1|p' "$trace" >> "$STATUSES"
[ $code = 0 ] || [ $code = 22 ] || echo "curl-exit-$code" >> "$STATUSES"
exit $code
"""


def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def examples_of(page):
    fences = [token for token in parse(page) if token.type == "fence" and token.info.strip() == "sh"]
    return {token.map[0] + 1: token.content for token in fences if CALL.search(token.content)}


def answers_shown(page):
    """Return the sentences in each quotation or block of text that follows an example."""
    tokens, found, is_after = parse(page), [], False
    for k, token in enumerate(tokens):
        if is_after and (token.type == "blockquote_open" or token.info == "text"):
            found += SENTENCE.findall(token.content or tokens[k + 2].content)
        if token.type in ("fence", "heading_open"):
            is_after = token.info == "sh" and bool(CALL.search(token.content))
    return found


def without_numbers(text):
    return re.sub(r"\d+", "0", text)


def failures(blocks, url, folder, shown=()):
    """Run blocks, given by line number, and return what went wrong. They must print what is `shown`."""
    tools, work = folder / "tools", folder / "work"
    shutil.copytree(ROOT / "examples", work / "examples")
    tools.mkdir()
    (tools / "curl").write_text(CURL.format(curl=shlex.quote(shutil.which("curl"))))
    (tools / "curl").chmod(0o755)
    script = ["set -eo pipefail"]
    for line, block in blocks.items():
        script += [f"export STATUSES={shlex.quote(str(tools / str(line)))}", ': > "$STATUSES"']
        script += [f"echo 'The block at line {line}:' >&2", block.replace(DOCS_ADDRESS, urlsplit(url).netloc)]
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        ["bash", "-c", "\n".join(script)],
        cwd=work,
        env=os.environ | {"PATH": path, "STOCHSTAB_URL": url, "no_proxy": "127.0.0.1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=200,
    )
    found = [f"exit {run.returncode}: {run.stderr[-2000:].decode(errors='replace')}"] * bool(run.returncode)
    for line, block in blocks.items():
        log = tools / str(line)
        errors = {status for status in log.read_text().split() if status >= "400"} if log.exists() else set()
        if errors != set(re.findall(r"# ([45]\d\d)\b", block)):
            found.append(f"line {line}: {', '.join(sorted(errors)) or 'no error where one is shown'}")
    printed = without_numbers(run.stdout.decode(errors="replace"))
    return found + [f"not printed: {text}" for text in shown if without_numbers(text) not in printed]


def anchors_of(page):
    tokens = parse(page)
    headings = [tokens[i + 1].content for i, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    inline = [child for token in parse(page) for child in token.children or []]
    links = [child.attrs.get("href") or child.attrs.get("src") for child in inline]
    links += re.findall(r'<(?:img|a)\b[^>]*\b(?:src|href)="([^"]+)"', page.read_text(encoding="utf-8"))
    broken = []
    for link in filter(None, links):
        parts = urlsplit(link)
        target = page.parent / unquote(parts.path) if parts.path else page
        if parts.scheme:
            continue
        anchor = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    return broken


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if examples_of(page)], ids=name_of)
@pytest.mark.slow
def test_the_examples_of_a_page_run(page, server, tmp_path):
    if not shutil.which("jq") and any("jq " in block for block in examples_of(page).values()):
        pytest.skip("This page's examples need jq.")
    for line, block in examples_of(page).items():
        assert not SETUP.search(block), f"Line {line}: give what installs or starts a server its own block."
    assert failures(examples_of(page), server, tmp_path, answers_shown(page)) == []


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("curl -s http://127.0.0.1:8000/v1/models/none | cat", ["line 1: 404"]),
        ('echo "$(curl -sf http://127.0.0.1:8000/v1/models/none)"', ["line 1: 404"]),
        ("curl -s http://127.0.0.1:8000/v1/models/none  # 404", []),
        ("curl -s http://127.0.0.1:8000/healthz  # 404", ["line 1: no error where one is shown"]),
        ("false\ncurl -s http://127.0.0.1:8000/healthz", ["exit 1: The block at line 1:\n"]),
    ],
)
def test_a_broken_example_is_noticed(block, expected, server, tmp_path):
    assert failures({1: block}, server, tmp_path) == expected


def test_an_outdated_answer_is_noticed(server, tmp_path):
    page = tmp_path / "page.md"
    said = "The catalogue has no model 'none'."
    page.write_text(
        f"```sh\ncurl -s http://127.0.0.1:8000/v1/models/none  # 404\n```\n\n> {said}\n\n"
        '```text\n{"detail": "There is no such model here. …"}\n```\n'
    )
    assert answers_shown(page) == [said, "There is no such model here."]
    assert failures(examples_of(page), server, tmp_path, answers_shown(page)) == [
        "not printed: There is no such model here."
    ]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('# A `title`\n[a](#a-title) [b](page.md#no) ![c](no.png) <img src="nor.png"> `[d](code)`')
    assert broken_links(page) == ["page.md#no", "no.png", "nor.png"]
