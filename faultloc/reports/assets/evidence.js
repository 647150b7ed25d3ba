// The cards that explain an edit, a suspect and a failure. `go` has the ways to leave one: test, suspect and line.

const OPEN_TESTS = 3;
const section = (title, ...children) => make("section", make("h3", title), ...children);
const bullets = (items) => make("ul", items.map((item) => make("li", sentence(item))));
const remark = (test) => test.remarks && make("span.dim", ` ${test.remarks}`);

function testEntry(test, go) {
  const name = button("button.link", make("code", test.id), () => go.test(test));
  return make("div.entry", make("span", name, remark(test)), make("code.dim.clip", test.symptom));
}

/** A place, which leads to its line if the report has that file. */
function placeOf(report, path, line, label, go) {
  const place = make("code", label);
  return report.sources.has(path) ? button("button.link", place, () => go.line(path, line)) : place;
}

function causeCard(report, cause, go) {
  const edits = cause.edits.map(({ path, line, origin, diff }) =>
    make(
      "div.edit",
      make("p", placeOf(report, path, line, `${path}:${line}`, go), make("span.dim", ` ${origin}`)),
      diff.map((text) => make(`pre.${{ "-": "removed", "+": "added" }[text[0]] ?? "dim"}`, text)),
    ),
  );
  const tests = cause.tests.slice(0, OPEN_TESTS).map((position) => testEntry(report.failures[position], go));
  const more = cause.count > tests.length && make("p.dim", `and ${number(cause.count - tests.length)} more`);
  const body = make("div.sides", make("div", edits), make("div", tests, more));
  return Object.assign(make("details.cause", make("summary", cause.proof), body), { open: true });
}

function suspectCard(report, suspect, level, go) {
  const unit = level === "line" ? "" : ` ${level}`;
  const meaning = report.calibrated ? `${suspect.score} chance of holding the fault` : `score ${suspect.score}`;
  const tests = suspect.tests.map((position) => testEntry(report.failures[position], go));
  const unlisted = suspect.failed - tests.length;
  const rest = [...tests.slice(OPEN_TESTS), unlisted > 0 && make("p.dim", `and ${number(unlisted)} more`)];
  return make(
    "div.card",
    make(
      "div.head",
      make("b", `Suspect${unit} ${suspect.rank}`),
      make("span.dim.grow", meaning, suspect.ties > 0 && `, tied with ${counted(suspect.ties, "other")}`),
      suspect.failed + suspect.passed > 0 && make(
        "span.dim",
        unit ? "its best line is run by " : "run by ",
        make("span.failed", `${number(suspect.failed)} failing`),
        " and ",
        make("span.passed", `${number(suspect.passed)} passing`),
      ),
    ),
    suspect.values.length > 0 && section("Values when a failing test got here", bullets(suspect.values)),
    suspect.why.length > 0 && section("Why", bullets(suspect.why)),
    suspect.hint && section("Hint", make("p", sentence(suspect.hint))),
    tests.length > 0 &&
      section(
        "Failing tests that ran it",
        tests.slice(0, OPEN_TESTS),
        tests.length > OPEN_TESTS && make("details", make("summary", `${number(suspect.failed - OPEN_TESTS)} more`), rest),
      ),
  );
}

function stackSection(report, stack, go) {
  const frames = stack.frames.map(({ path, line, name }) => {
    const label = [line > 0 ? `${path}:${line}` : path, name].filter(Boolean).join(" in ");
    if (!report.sources.has(path)) return make("div.entry.dim", make("code", label));
    return make("div.entry", placeOf(report, path, line, label, go), codeOf(report, path, line));
  });
  if (stack.omitted) frames.splice(-1, 0, make("p.dim", `${counted(stack.omitted, "frame")} left out`));
  return section(`${stack.label} (innermost first)`, stack.message && make("code", stack.message), frames);
}

function failureCard(report, test, go) {
  const group = report.groups.findIndex((tests) => tests.has(test.position)) + 1;
  const all = group ? report.groups[group - 1].size : report.failures.length;
  const ran = (suspect) => suspect.failed === all || suspect.tests.includes(test.position);
  const suspects = report.views[group].line.filter(ran).slice(0, 5);
  const links = suspects.map((suspect) => {
    const label = make("code", `${suspect.path}:${suspect.line} (${suspect.score})`);
    const link = button("button.link", label, () => go.suspect(suspect, group));
    return make("div.entry", link, codeOf(report, suspect.path, suspect.line));
  });
  return make(
    "div.card.alone",
    make("div.head", make("b.grow", test.id), remark(test), group > 0 && make("span.dim", `group ${group}`), make("span.failed", test.kind)),
    test.message && section("Message", make("pre", test.message)),
    test.stacks.map((stack) => stackSection(report, stack, go)),
    links.length > 0 && section("Leading suspects that it ran", links),
    test.command && section("To run it again", make("code", test.command)),
  );
}

/** The text of a statement on one line. */
function textOf(report, path, line, endLine = line) {
  const source = report.sources.get(path);
  if (!source) return "";
  source.lines ??= source.text.split("\n");
  const lines = source.lines.slice(line - 1, Math.min(endLine, line + 5));
  return lines.map((text) => text.trim()).join(" ").slice(0, 300);
}

function codeOf(report, path, line, endLine) {
  return make("code.clip", coloured(tokenize(path, textOf(report, path, line, endLine))[0]));
}
