# Sourced by the other scripts: makes a virtual environment and activates it. Needs Python 3.11+ and no root.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local name
    for name in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "mpird needs Python 3.11 or later. Install one, or name it in PYTHON." >&2
    return 1
}

# activate FOLDER
activate() {
    if ! "$1/bin/python" -m pip --version >/dev/null 2>&1; then
        local python
        python=$(find_python)
        # Debian's Python may lack ensurepip, and then its own pip can fill the environment.
        "$python" -m venv --clear "$1" >/dev/null 2>&1 ||
            { "$python" -m venv --clear --without-pip "$1" && "$python" -m pip --python "$1/bin/python" install -q pip; } ||
            { echo "Cannot make a virtual environment. On Debian or Ubuntu, install python3-venv." >&2 && return 1; }
    fi
    # The wheel's mpirun in .venv would hide the system's from an environment that has none of its own.
    local others=":$PATH:"
    while [[ $others == *":$root/.venv/bin:"* ]]; do
        others=${others/":$root/.venv/bin:"/:}
    done
    export VIRTUAL_ENV="$1" PATH="$1/bin${others%:}"
}

# install_mpird EXTRAS: into the active environment, unless that has been done for this pyproject.toml.
install_mpird() {
    local stamp="$VIRTUAL_ENV/installed-$1"
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing mpird[$1] into $VIRTUAL_ENV"
        python -m pip install --quiet --editable "$root[$1]"
        cp "$root/pyproject.toml" "$stamp"
    fi
}
