#!/bin/sh
# Makes a repository of add-ons in a new folder. The Supervisor builds an add-on from its own folder alone, so the
# source is copied into it.
set -eu
out="${1:?usage: assemble.sh NEW_FOLDER}"
here="$(cd "$(dirname "$0")" && pwd)"
mkdir "$out"
cp -R "$here/repository.yaml" "$here/metercast" "$out"
mkdir "$out/metercast/source"
tar -C "$here/../.." --exclude __pycache__ -cf - agent connectors models constraints.txt pyproject.toml LICENSE README.md |
    tar -C "$out/metercast/source" -xf -
echo "Copy $out/metercast into Home Assistant's folder addons, or push $out to a git server and add it as a repository."
