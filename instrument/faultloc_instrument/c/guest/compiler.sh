# Stands in for a compiler, and adds coverage. The lines above set compiler, family, flags, kit and PATH.
input='' link=yes width='' shared='' needed=''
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
    -*) ;;
    *) input=yes ;;
    esac
done
[ -n "$input" ] || exec "$compiler" "$@"
pwd >>"$kit/folders" # clang's notes name sources relative to a folder that they leave out
[ -n "$link" ] || exec "$compiler" "$@" $flags
for word do # stacks need the symbols
    shift
    case $word in -s | -Wl,-s | -Wl,--strip-all) ;; *) set -- "$@" "$word" ;; esac
done
runtime=$kit/$family$width.o
if [ ! -f "$runtime" ]; then
    "$compiler" $width -x c -std=gnu99 -w -O1 -g0 -fPIC -fasynchronous-unwind-tables -U_FORTIFY_SOURCE \
        -c "$kit/runtime.c" -o "$runtime.$$" && mv "$runtime.$$" "$runtime" || exit
fi
exec "$compiler" $needed "$@" $flags $shared -x none "$runtime" -Wl,--wrap=exit,--wrap=_tcase_add_test \
    -Wl,--wrap=UnityDefaultTestRun,--wrap=UnityTestRunner,--wrap=_cmocka_run_group_tests
