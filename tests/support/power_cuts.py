"""What a power cut could leave of a directory, worked out from a real process's system calls, by strace.

The disk promises only what POSIX does. A write lasts once its file has been synced, and a name once its folder has.
Any other may be lost, each regardless of the rest, and a write may be torn between any two sectors.
"""

import functools
import itertools
import re
import shutil
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

SECTOR = 512
CALLS = (
    "openat,?open,write,writev,pwrite64,sendto,sendmsg,ftruncate,truncate,fsync,fdatasync,"
    "?rename,renameat,renameat2,?unlink,unlinkat,?mkdir,mkdirat,?rmdir"
)


def recording(log):
    """The words to put before a command, so that its calls go to `log`."""
    return ["strace", "-f", "--seccomp-bpf", "-qq", "-y", "-xx", f"-s{2**23}", f"-etrace={CALLS}", "-o", str(log)]


@functools.cache
def can_record():
    command = [*recording("/dev/null"), "true"]
    return bool(shutil.which("strace")) and not subprocess.run(command, check=False, capture_output=True).returncode


@dataclass(eq=False)
class Node:
    """A file or a folder: what it held at first, and each change since. The first `synced` of those are safe.

    A file's changes are (offset, bytes), or (length, None). A folder's are {name: node, or None if it went}.
    """

    first: bytes | dict
    changes: list = field(default_factory=list)
    synced: int = 0

    def content(self, fate=lambda change: [change]):
        """`fate` says which parts of an unsynced change have reached the disk."""
        kept = self.changes[: self.synced] + [part for change in self.changes[self.synced :] for part in fate(change)]
        if isinstance(self.first, dict):
            names = functools.reduce(dict.__or__, kept, self.first)
            return {name: node for name, node in names.items() if node}
        content = bytearray(self.first)
        for offset, data in kept:
            content.extend(bytes(max(0, offset - len(content))))
            content[offset : None if data is None else offset + len(data)] = data or b""
        return bytes(content)


def all_lost(change):
    return []


def all_kept(change):
    return [change]


def names_kept(change):
    """As a journalling file system often leaves it."""
    return [change] * isinstance(change, dict)


def at_random(rng):
    """Each change is lost, kept, or if it is a write, torn."""

    def fate(change):
        if isinstance(change, dict) or change[1] is None or rng.random() < 0.7:
            return [change] * (rng.random() < 0.6)
        offset, data = change
        cuts = [offset, *range(offset - offset % SECTOR + SECTOR, offset + len(data), SECTOR), offset + len(data)]
        sectors = itertools.pairwise(cuts)
        return [(start, data[start - offset : stop - offset]) for start, stop in sectors if rng.random() < 0.5]

    return fate


def read_tree(folder):
    """A folder as nested dicts of bytes. SQLite's shared memory is left out: it is mapped, and made anew."""
    paths = [path for path in folder.iterdir() if not _is_ignored(path.name)]
    return {path.name: read_tree(path) if path.is_dir() else path.read_bytes() for path in paths}


def write_tree(tree, folder):
    folder.mkdir()
    for name, content in tree.items():
        write_tree(content, folder / name) if isinstance(content, dict) else (folder / name).write_bytes(content)


class Disk:
    """Follows a recording, from the `tree` that lay at `root` before it. Syncs of paths that `ignores` do nothing."""

    def __init__(self, root, tree, ignores=lambda path: False):
        self.replies = 0
        self._root, self._ignores = Path(root), ignores
        self._top = _node(tree)

    def left(self, fate):
        def tree(node):
            content = node.content(fate)
            return {name: tree(child) for name, child in content.items()} if isinstance(content, dict) else content

        return tree(self._top)

    def moments(self, calls):
        """Stops before each sync ends, after each HTTP reply begins, and at the end.

        A cut at any other time leaves what one at the next of these could, with less promised.
        """
        syncing = {}
        for thread, has_ended, name, paths, data, words in calls:
            if name in ("fsync", "fdatasync"):
                if not has_ended and (node := self._find(paths[0])) and not self._ignores(paths[0]):
                    syncing[thread] = node, len(node.changes)
                elif has_ended and thread in syncing:
                    yield f"before the sync of {paths[0].relative_to(self._root)}"
                    node, count = syncing.pop(thread)
                    node.synced = max(node.synced, count)
            elif has_ended:
                self._apply(name, paths, data, words)
            elif data.startswith(b"HTTP/1.1 "):
                self.replies += 1
                yield f"after reply {self.replies}"
        yield "at the end"

    def _apply(self, name, paths, data, words):
        if not paths or not (folder := self._find(paths[0].parent)) or _is_ignored(paths[0].name):
            return
        node, last = self._find(paths[0]), words.rpartition(", ")[2]
        if name.startswith("mkdir") or (name.startswith("open") and "O_CREAT" in words and not node):
            folder.changes.append({paths[0].name: Node({} if name.startswith("mkdir") else b"")})
        elif name.startswith(("unlink", "rmdir")):
            folder.changes.append({paths[0].name: None})
        elif name.startswith("rename"):
            assert paths[0].parent == paths[1].parent, "a move between folders is not modelled"
            folder.changes.append({paths[0].name: None, paths[1].name: node})
        elif node and (name.endswith("truncate") or "O_TRUNC" in words):
            node.changes.append((0 if "O_TRUNC" in words else int(last), None))
        elif node and "write" in name:  # Without an offset, the store only ever appends.
            node.changes.append((int(last) if name == "pwrite64" else len(node.content()), data))

    def _find(self, path):
        if not path.is_relative_to(self._root):
            return None
        node = self._top
        for name in path.relative_to(self._root).parts:
            node = node and node.content().get(name)
        return node


def read_calls(log):
    """Each call twice, as it begins and as it ends, if it succeeds: (thread, has ended, name, paths, data, words)."""
    begun, calls = {}, []
    for line in Path(log).read_text().splitlines():
        thread, text = line.split(maxsplit=1)
        if not text.startswith("<..."):
            if not (call := re.match(r"(\w+)\((.*?)(?: <unfinished \.\.\.>|\) += .*)$", text)):
                continue
            begun[thread] = _parsed(*call.groups())
            calls.append((thread, False, *begun[thread]))
        if thread in begun and re.search(r"\) += \d", text[-5000:]):
            calls.append((thread, True, *begun.pop(thread)))
    return calls


def _parsed(name, arguments):
    tokens = [
        (mark, bytes.fromhex(text.replace("\\x", "")))
        for mark, text in re.findall(r'(["<])([\\x0-9a-f]*)[">]', arguments)
    ]
    words = re.sub(r'["<][\\x0-9a-f]*[">]', "", arguments)
    if "write" in name or "send" in name or name.startswith("f"):
        files = [Path(text.decode()) for mark, text in tokens[:1] if mark == "<"] or [Path()]
        return name, files, b"".join(text for mark, text in tokens if mark == '"'), words
    paths, base = [], Path()
    for mark, text in tokens:
        if mark == "<":
            base = Path(text.decode())
        else:
            paths.append(base / text.decode())
    return name, paths, b"", words


def _node(content):
    return Node({name: _node(child) for name, child in content.items()} if isinstance(content, dict) else content)


def _is_ignored(name):
    return name == "lock" or name.endswith("-shm")
