#!/bin/sh
# Installs code-server, a build of VS Code that a browser can drive, into $CODE_SERVER_DIR. It needs Node 20 with
# its headers, and a C++ compiler. The packages' own install scripts download binaries, so their work is done here.
set -eu
target=${CODE_SERVER_DIR:-"$(dirname "$0")/../.code-server"}
[ -f "$target/installed" ] && exit 0
mkdir -p "$target"
cd "$target"
export npm_config_audit=false npm_config_fund=false
npm_config_nodedir=$(dirname "$(dirname "$(node -p process.execPath)")")
export npm_config_nodedir

echo '{"private": true}' > package.json
npm install --ignore-scripts code-server@4.100.3
(
    cd node_modules/code-server/lib/vscode
    npm install --omit=dev --ignore-scripts
    (cd extensions && npm install --omit=dev --ignore-scripts)
    ln -sfn node_modules node_modules.asar
    npm rebuild @vscode/spdlog native-watchdog
)
npm_config_build_from_source=true npm rebuild argon2
touch installed
