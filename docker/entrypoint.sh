# In a container the server listens on every interface, where other containers can reach it, so it needs a token.
# Unless one is given or SBLMRI_ALLOW_NO_TOKEN opts out, make one the first time and keep it.
set -eu

opted_out() {
    case $(echo "${SBLMRI_ALLOW_NO_TOKEN:-}" | tr '[:upper:]' '[:lower:]') in 1 | t | true | y | yes | on) ;; *) false ;; esac
}

if [ "${1:-}" = sblmri ] && [ -z "${SBLMRI_TOKEN:-}${SBLMRI_TOKEN_FILE:-}" ] && ! opted_out; then
    token=/var/lib/sblmri/secrets/token
    case ${2:-} in serve | demo)
        # Under a read-only root or another user there is none. The server then says so, if it needs one.
        if [ ! -s "$token" ] && [ -w "${token%/*}" ]; then
            (umask 077 && python -c 'import secrets; print(secrets.token_urlsafe(32))' >"$token")
        fi
        if [ -r "$token" ]; then
            echo '{"level": "info", "message": "to see the API token, run: docker compose exec server cat secrets/token"}' >&2
        fi
        ;;
    esac
    if [ -r "$token" ]; then export SBLMRI_TOKEN_FILE="$token"; fi
fi
exec "$@"
