# Sourced by the other scripts. `use_environment TARGET` makes .venv, installs TARGET into it
# unless that is already done, and puts it on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c "$supported" 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "afdm-torch needs Python 3.11 to 3.13; install one, or name it in PYTHON." >&2
    return 1
}

use_environment() {
    local venv="$root/.venv" stamp python
    stamp="$venv/installed-$(echo "$1$root" | cat - "$root/pyproject.toml" \
        "$root/scripts/constraints.txt" | cksum | cut -d' ' -f1)"
    if [ ! -e "$stamp" ]; then
        python=$(find_python)
        echo "Installing into $venv"
        [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
        (cd "$root" && "$venv/bin/python" -m pip install --quiet -c scripts/constraints.txt -e "$1")
        touch "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
