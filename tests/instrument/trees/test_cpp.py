"""The statements of C++, and of C functions that a macro names."""

from textwrap import dedent

from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse, with_lines

CPP = """\
    LIB_BEGIN_NAMESPACE
    namespace shapes {
    template <typename T>
    class LIB_API Stack : public Base {
    public:
        Stack() : size_(0) {}
        LIB_CONSTEXPR T top() const LIB_NOEXCEPT {
            if (!size_)
                throw Empty();
            return items_[size_ - 1];
        }
        struct Cursor {
            bool operator==(Cursor other) {
                return at == other.at;
            }
        };
        int size_ = 0;
    };
    int Ring::area(const std::vector<int> &all) {
        struct tm now;
        auto scaled = map(all, [&](int n) {
            total += n;
            return n * 2;
        });
        try {
            for (int n : scaled)
                std::check(n);
        } catch (const Empty &) {
            return 0;
        }
    }
    }
    """


def described(path, text):
    tree = parse(Source(path, dedent(text)))
    return tree, {one.line: (one.symbol, one.function) for one in tree.statements[1:]}


def test_classes_templates_lambdas_and_exceptions_in_a_header_of_any_name():
    tree, found = described("stack.h", CPP)
    top, area = "Stack::top", "Ring::area"
    assert found == {
        4: ("class", "Stack"),
        6: ("function", "Stack::Stack"),
        7: ("function", top),
        8: ("if", top),
        9: ("raise", top),
        10: ("return", top),
        12: ("class", "Stack::Cursor"),
        13: ("function", "Stack::Cursor::operator=="),
        14: ("return", "Stack::Cursor::operator=="),
        17: ("assign", "Stack"),
        19: ("function", area),
        20: ("declaration", area),
        21: ("assign", area),
        22: ("update", area),
        23: ("return", area),
        25: ("try", area),
        26: ("for", area),
        27: ("call", area),
        28: ("except", area),
        29: ("return", area),
    }
    assert tree.facts(tree.owner[27]).calls == ["check"] and "total" not in tree.facts(tree.owner[21]).names


def test_functions_that_a_macro_names_stay_apart():
    text = "int API(inc)(int x) {\n return x + 1;\n}\nstatic INLINE const CHAR *API(dec)(int x) {\n return 0;\n}\n"
    found = described("lib.c", text)[1]
    assert (found[2], found[5]) == (("return", "API(inc)"), ("return", "API(dec)"))


def test_executed_lines_are_added_without_changing_the_tree():
    tree, _ = described("lib.c", "void f(void) {\n g();\n}\n")
    assert (with_lines(tree, [3]).owner[3], tree.owner[3]) == (tree.owner[1], 0)
