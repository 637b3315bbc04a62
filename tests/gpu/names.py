"""Find the names in a program that OpenCL C already uses. Clang's header lists those, with every extension's.

Clang lets a program overload a built-in function, but NVIDIA's compiler does not. So nothing at file scope, and no
macro, may have a built-in's name. A parameter, a field or a local variable may hide a built-in function, as in any C,
but must not be named like a built-in type or macro.
"""

import re
import subprocess
from functools import cache
from pathlib import Path

COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
DIRECTIVE = re.compile(r"^[ \t]*#(?:.*\\\n)*.*", re.MULTILINE)
MACRO = re.compile(r"^[ \t]*#\s*define\s+(\w+)", re.MULTILINE)
TOKEN = re.compile(r"\w+|\S")
# Words that precede a type or an expression, and so never come just before a declared name.
NOT_TYPES = {"const", "volatile", "restrict", "static", "inline", "typedef", "unsigned", "return", "else"}
NOT_TYPES |= {"__global", "__local", "__constant", "__private", "__kernel"}
NOT_TYPES |= {"KERNEL", "TEAM_KERNEL", "FUNCTION", "BUILDER", "SUBROUTINE"}


@cache
def built_ins():
    """Return the names of the built-in functions, and those of the built-in types and macros."""
    folder = subprocess.run(["clang-15", "-print-resource-dir"], capture_output=True, text=True, check=True).stdout
    header = "".join(path.read_text() for path in Path(folder.strip(), "include").glob("opencl-c*.h"))
    header = COMMENT.sub("", header)
    code = DIRECTIVE.sub("", header)
    functions = set(re.findall(r"(\w+)\s*\(", code)) - {"__attribute__", "ext_vector_type"}
    types = set(re.findall(r"typedef[^;{]*?(\w+)\s*(?:__attribute__\S*)?;", code)) | {"event_t", "sampler_t", "queue_t"}
    assert {"step", "prefetch", "printf"} <= functions
    assert {"uint", "float4", "size_t"} <= types
    return functions, types | set(MACRO.findall(header))


def clashes(source):
    """Return the names that `source` declares and may not."""
    functions, reserved = built_ins()
    source = COMMENT.sub("", source)
    found = set(MACRO.findall(source)) & (functions | reserved)
    for name, is_global in declared(TOKEN.findall(DIRECTIVE.sub("", source))):
        if name in reserved or (is_global and name in functions):
            found.add(name)
    return found


def declared(tokens):
    """Yield each name that is declared, and whether it has file scope."""
    brackets = []  # those that are open; "enum" stands for the brace of an enumeration
    for k, token in enumerate(tokens):
        before = tokens[k - 1] if k else ";"
        if token in "({[":
            brackets.append("enum" if token == "{" and "enum" in tokens[max(k - 2, 0) : k] else token)
        elif token in ")}]":
            brackets.pop()
        elif token.isidentifier():
            is_last_word = tokens[k + 1 : k + 2] and tokens[k + 1] in "()[;,=}"
            if brackets[-1:] == ["enum"] and before in "{,":
                yield token, len(brackets) == 1
            elif is_last_word and (follows_a_type(tokens, k) or (not brackets and before in "},")):
                yield token, not brackets


def follows_a_type(tokens, k):
    """Whether a word comes after a type, as in `real x` and `real *x`. `a * x` differs in what precedes it."""
    if tokens[k - 1] == "*":
        return k > 2 and tokens[k - 2].isidentifier() and (tokens[k - 3] in ";{}" or tokens[k - 3] in NOT_TYPES)
    return tokens[k - 1].isidentifier() and tokens[k - 1] not in NOT_TYPES
