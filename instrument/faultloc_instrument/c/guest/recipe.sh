#!/bin/sh
# Stands in for the shell of `make test`, to tell the lines that run tests from those that build them.
# Each line runs, but a program of the project ends it at once (see answer_probe in runtime.c). Then the line is
# written down, and make goes on as if it had passed.
target=${1#@}
shift
for line do :; done
record=$FAULTLOC_RECORDS/$$ seen=$FAULTLOC_RECORDS/seen.$PPID
export FAULTLOC_PROBE='' FAULTLOC_COMPILED=''
if printf '%s\n' "$line" | grep -Eq "$FAULTLOC_DOWNLOADS"; then
    printf '%s\n' "$line" >"$FAULTLOC_RECORDS/download"
    exit 1
fi
case ${target##*/} in
'') exec "$FAULTLOC_SHELL" "$@" ;; # a $(shell ...) of the Makefile
*.run | *.test | *.check | *.ok | *.pass* | *.log | *.out* | *.res* | *.diff | *.stamp | *.done | *.tap) ;;
*.*) exec "$FAULTLOC_SHELL" "$@" ;; # what makes a source or an object may need a program of the project to run
esac
if [ -f "$seen" ]; then # the programs are still needed
    case $line in 'rm '* | *make*' clean') exit 0 ;; esac
fi
FAULTLOC_PROBE=$record.ran FAULTLOC_COMPILED=$record.compiled setsid "$FAULTLOC_SHELL" "$@"
status=$? kind=other
[ ! -f "$record.compiled" ] || kind=compiled
[ ! -f "$record.ran" ] || { kind=ran status=0 && : >"$seen"; }
{ printf '%s\0' "$kind" "$PWD" "$target" "$line"; env -0; } >"$record" && echo $$ >>"$FAULTLOC_RECORDS/order"
case $kind:$line in other:*make*) ;; other:*) [ ! -f "$seen" ] || status=0 ;; esac # such as a `diff` of the output
exit $status
