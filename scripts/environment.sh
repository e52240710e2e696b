# Sourced by the other scripts, which set $root to the checkout.
#
# `prepare EXTRA` makes the virtual environment and installs sblmri into it, unless that was done already for this
# pyproject.toml. The environment is .venv in the checkout, or $SBLMRI_VENV; $PYTHON chooses the interpreter.

# The tests start a hundred processes, each of which would otherwise compile all that it imports.
unset PYTHONDONTWRITEBYTECODE

fail() {
    echo "error: $*" >&2
    exit 1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then set -- "$PYTHON"; else set -- python3 python python3.14 python3.13 python3.12 python3.11; fi
    for candidate; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "sblmri needs Python 3.11 or later, and found none among: $*. Set PYTHON to one."
}

# uv is ten times as fast, where the environment has it. It does not read pip's settings, so pip stands behind it.
install_editable() {
    "$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --editable "$1" 2>/dev/null ||
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$1"
}

prepare() {
    venv=${SBLMRI_VENV:-$root/.venv}
    case $venv in /*) ;; *) venv=$PWD/$venv ;; esac
    stamp=$venv/installed-$1
    wanted="$root $venv $(cksum <"$root/pyproject.toml")"
    if [ ! -x "$venv/bin/python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python=$(find_python) || exit
            # Left by an interpreter that has since been removed, these would stand in the new one's way.
            if [ -f "$venv/pyvenv.cfg" ]; then rm -f "$venv"/bin/python "$venv"/bin/python3* "$venv"/installed-*; fi
            "$python" -m venv "$venv" >&2 || fail "cannot make $venv (on Debian and Ubuntu, install python3-venv)"
        fi
        echo "Installing sblmri into $venv. This takes a minute or two, once." >&2
        (cd "$root" && install_editable ".[$1]") >&2 || fail "the installation failed; run this again to retry"
        echo "$wanted" >"$stamp"
        echo "$wanted" >"$venv/installed-all" # `dev` includes it.
    fi
    PATH=$venv/bin:$PATH
    export PATH
}
