// The cards that explain a suspect and a failure. `go` has the ways to leave one: test, suspect and line.

const OPEN_TESTS = 3;
const firstLine = (text) => text.trim().split("\n", 1)[0];
const section = (title, ...children) => make("section", make("h3", title), ...children);

function suspectCard(report, suspect, level, go) {
  const unit = level === "line" ? "" : ` ${level}`;
  const meaning = report.calibrated ? `${suspect.score} chance of holding the fault` : `score ${suspect.score}`;
  const tests = suspect.tests.map((position) => {
    const test = report.failures[position];
    const name = button("button.link", make("code", test.id), () => go.test(test));
    return make("div.entry", name, make("code.dim.clip", firstLine(test.message)));
  });
  const unlisted = suspect.failed - tests.length;
  const rest = [...tests.slice(OPEN_TESTS), unlisted > 0 && make("p.dim", `and ${number(unlisted)} more`)];
  return make(
    "div.card",
    make(
      "div.head",
      make("b", `Suspect${unit} ${suspect.rank}`),
      make("span.dim.grow", meaning, suspect.ties > 0 && `, tied with ${counted(suspect.ties, "other")}`),
      make(
        "span.dim",
        unit ? "its best line is run by " : "run by ",
        make("span.failed", `${number(suspect.failed)} failing`),
        " and ",
        make("span.passed", `${number(suspect.passed)} passing`),
      ),
    ),
    suspect.why.length > 0 && section("Why", make("ul", suspect.why.map((reason) => make("li", sentence(reason))))),
    suspect.hint && section("Hint", make("p", sentence(suspect.hint))),
    tests.length > 0 &&
      section(
        "Failing tests that ran it",
        tests.slice(0, OPEN_TESTS),
        tests.length > OPEN_TESTS && make("details", make("summary", `${number(suspect.failed - OPEN_TESTS)} more`), rest),
      ),
  );
}

function failureCard(report, test, go) {
  const frames = test.frames.map(({ path, line, name }) => {
    const place = make("code", `${path}:${line}`, name && ` in ${name}`);
    if (!report.sources.has(path)) return make("div.entry.dim", place);
    return make("div.entry", button("button.link", place, () => go.line(path, line)), codeOf(report, path, line));
  });
  if (test.omitted) frames.splice(1, 0, make("p.dim", `${counted(test.omitted, "frame")} left out`));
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
    make("div.head", make("b.grow", test.id), group > 0 && make("span.dim", `group ${group}`), make("span.failed", test.kind)),
    test.message && section("Message", make("pre", test.message)),
    frames.length > 0 && section("Stack, innermost last", frames),
    links.length > 0 && section("Leading suspects that it ran", links),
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
