# Stands in for a compiler, and adds coverage. The lines above set compiler, family, flags, optional, wraps, kit, PATH
# and describe, a function that makes the tables of a linked program.
input='' sources='' link=yes width='' shared='' needed='' output=a.out previous=''
for word do
    case $word in
    # A build system's probes must see the compiler as it is.
    -E | -M | -MM | -fsyntax-only | --version | -dumpversion | -dumpmachine | -print-* | --print-* | -Wl,--version | \
        conftest* | *cmTC_* | *CompilerId.c* | */meson-private/* | sanitycheck*)
        exec "$compiler" "$@" ;;
    -c | -S | -r) link='' ;;
    -shared) shared=-Wl,-z,nodelete ;; # its signal handler must outlive dlclose
    -m32) width=-m32 ;;
    -lcmocka | */libcmocka.*) needed=-Wl,--no-as-needed ;; # the runtime's weak references would not keep it
    -o?*) output=${word#-o} ;;
    -*) ;;
    *.c | *.cc | *.cpp | *.cxx) input=yes sources="$sources $word" ;;
    *) input=yes ;;
    esac
    [ "$previous" != -o ] || output=$word
    previous=$word
done
[ -n "$input" ] || exec "$compiler" "$@"
set -f
pwd >>"$kit/folders" # clang's notes name sources relative to a folder that they leave out
[ -z "$sources" ] || printf '%s\0' "$PWD" "$compiler" "$@" >"$kit/commands/$(printf %s "$PWD$sources" | cksum)" # for lint.py
[ -z "$FAULTLOC_COMPILED" ] || : >"$FAULTLOC_COMPILED"
if [ ! -f "$kit/$family.flags" ]; then # those that only some compilers know
    for flag in $optional; do
        ! "$compiler" --coverage "$flag" -E -x c /dev/null >/dev/null 2>&1 || printf '%s ' "$flag"
    done >"$kit/$family.$$"
    mv "$kit/$family.$$" "$kit/$family.flags"
fi
read -r optional <"$kit/$family.flags"
[ -n "$link" ] || exec "$compiler" "$@" $flags $optional
for word do # stacks need the symbols
    shift
    case $word in -s | -Wl,-s | -Wl,--strip-all) ;; *) set -- "$@" "$word" ;; esac
done
runtime=$kit/$family$width.o
if [ ! -f "$runtime" ]; then
    "$compiler" $width -x c -std=gnu99 -w -O1 -g0 -fPIC -fasynchronous-unwind-tables -fno-omit-frame-pointer \
        -U_FORTIFY_SOURCE -c "$kit/runtime.c" -o "$runtime.$$" && mv "$runtime.$$" "$runtime" || exit
fi
link_with() { "$compiler" $needed "$runtime" "$@" $flags $optional $shared -Wl,--build-id $wraps; }
case " $* " in
*" -Wl,--wrap"*) # a project may wrap a function that only the coverage code calls, and give no wrapper
    if said=$(link_with "$@" 2>&1); then
        [ -z "$said" ] || printf '%s\n' "$said" >&2
    else
        for name in $(printf '%s\n' "$said" | sed -n 's/.*undefined .*__wrap_\([A-Za-z0-9_]*\).*/\1/p'); do
            for word do
                shift
                case $word in -Wl,--wrap[=,]"$name") ;; *) set -- "$@" "$word" ;; esac
            done
        done
        link_with "$@" || exit
    fi ;;
*) link_with "$@" || exit ;;
esac
describe "$output" || :
