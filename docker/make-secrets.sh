#!/bin/sh
# Makes a password for each user named, or for the usual three. It replaces none.
#
# ./make-secrets.sh [USER...]      in secrets/
# ./make-secrets.sh --homes ID...  in secrets/homes/, where the broker finds them as it starts
set -eu
cd "$(dirname "$0")"
usual="cogmeter subscriber hub"
folder=secrets
if [ "${1-}" = --homes ]; then
    shift
    folder=secrets/homes
    [ $# -gt 0 ] || { echo "Name the homes, as in: $0 --homes elm oak" >&2; exit 2; }
    for home; do
        case $home in
        '' | [!A-Za-z0-9]* | *[!A-Za-z0-9_.-]*)
            echo "'$home' cannot be an id. Start with a letter or digit, then use those and . _ -" >&2
            exit 2
            ;;
        esac
        if [ -e "secrets/$home" ] && [ ! -d "secrets/$home" ] || echo " $usual " | grep -qF " $home "; then
            echo "'$home' is a user with other rights than a home has. Choose another id." >&2
            exit 2
        fi
    done
fi
# shellcheck disable=SC2086
[ $# -gt 0 ] || set -- $usual

# Compose mounts each file with its owner and mode, and the containers run as other users.
# So the files are readable, and it is the top folder that keeps others out.
mkdir -p secrets/homes secrets/tls
chmod 700 secrets
chmod 755 secrets/homes secrets/tls
for user; do
    [ -s "$folder/$user" ] || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$folder/$user"
    chmod 644 "$folder/$user"
done
