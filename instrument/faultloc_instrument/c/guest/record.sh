#!/bin/sh
# Stands where Automake starts a test. It writes down the folder, command and environment, and runs nothing.
record=$FAULTLOC_RECORDS/$$
{ pwd; printf '\0'; printf '%s\0' "$#" "$@"; env -0; } >"$record" && echo $$ >>"$FAULTLOC_RECORDS/order"
while [ $# -gt 1 ]; do
    case $1 in
    --log-file) : >"$2" ;;
    --trs-file) printf ':test-result: SKIP\n:global-test-result: SKIP\n' >"$2" ;;
    --) break ;;
    esac
    shift
done
exit 0
