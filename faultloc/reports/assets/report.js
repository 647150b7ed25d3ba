// Reading the data, the list, and the keys.

const PAGE = 100;
const LEVELS = ["line", "function", "file"];

async function read() {
  const text = byId("data").textContent;
  if (text.startsWith("{")) return JSON.parse(text);
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length).map((_, position) => binary.charCodeAt(position));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function decode(data) {
  const text = (id) => data.strings[id];
  const suspects = (rows) => {
    const sharing = new Map();
    for (const [rank] of rows) sharing.set(rank, (sharing.get(rank) ?? 0) + 1);
    return rows.map(([rank, path, line, extra, name, score, share, heat, failed, passed, why, tests, hint, values]) => ({
      rank, line, share, heat, failed, passed, tests,
      path: text(path), endLine: line + extra, name: text(name), score: text(score),
      why: why.map(text), hint: text(hint), values: values.map(text), ties: sharing.get(rank) - 1,
    }));
  };
  const stack = ([label, message, frames, omitted]) => ({
    label: text(label), message: text(message), omitted,
    frames: frames.map(([path, line, name]) => ({ path: text(path), line, name: text(name) })),
  });
  return {
    ...data,
    groups: data.groups.map((tests) => new Set(tests)),
    views: data.views.map((view) => Object.fromEntries(LEVELS.map((level) => [level, suspects(view[level])]))),
    sources: new Map(data.sources.map(([path, source]) => [text(path), { text: text(source) }])),
    failures: data.failures.map(([id, kind, remarks, symptom, message, command, stacks], position) => ({
      id, position, kind: text(kind), remarks: text(remarks), symptom: text(symptom), message: text(message),
      command: text(command), stacks: stacks.map(stack),
    })),
    changes: data.changes.map((cause) => ({
      ...cause,
      edits: cause.edits.map(([path, line, origin, diff]) => ({ path: text(path), line, origin, diff })),
    })),
    marks: data.marks.map(([path, line, label]) => ({ path: text(path), line, label: text(label) })),
  };
}

class Page {
  /** `group` 0 is all failures. The list holds a window of `items`, from `start` on, which grows as it is scrolled. */
  constructor(report) {
    Object.assign(this, { report, tab: "suspects", group: 0, level: "line", items: [], start: 0, chosen: -1 });
    if (!report.views[0].line.length && report.failures.length) this.tab = "tests";
    this.go = {
      test: (test) => this.jump({ tab: "tests" }, test),
      suspect: (suspect, group) => this.jump({ tab: "suspects", level: "line", group }, suspect),
      line: (path, line) => this.showSource(path, line, line),
    };
    this.describe();
    this.listen();
    this.change({});
  }

  describe() {
    const { failures, passed, skipped, unrun, model, calibrated, about, changes, warnings, notes, groups } = this.report;
    const counts = [["failed", failures.length, "failed"], ["passed", passed, "passed"], ["skipped", skipped, "dim"], ["not run", unrun, "dim"]];
    for (const [word, count, kind] of counts) {
      if (count) byId("outcome").append(make(`span.${kind}`, `${number(count)} ${word}`));
    }
    byId("about").append([...about, `${model} model`].join(" · "));
    byId("changes").append(...changes.map((cause) => causeCard(this.report, cause, this.go)));
    for (const warning of warnings) byId("warnings").append(make("li", warning));
    if (notes.length) byId("notes").append(notes.join(" "));
    if (calibrated) [byId("legend").firstChild.textContent, byId("legend").lastChild.textContent] = ["under 1%", "30% or more"];
    byId("groups").hidden = !groups.length;
    byId("groups").append(make("p.dim", `The failures seem to have ${counted(groups.length, "cause")}.`));
    ["All", ...groups.map((tests, index) => `Group ${index + 1}: ${counted(tests.size, "test")}`)].forEach((label, group) => {
      byId("groups").appendChild(make("button", label)).dataset.group = group;
    });
  }

  listen() {
    const list = byId("list");
    document.querySelector("nav").addEventListener("click", ({ target }) => {
      const { tab, level, group, index } = target.closest("button, .item")?.dataset ?? {};
      if (index) this.choose(Number(index));
      else if (group) this.change({ group: Number(group) });
      else if (tab || level) this.change(tab ? { tab } : { level });
    });
    list.addEventListener("scroll", () => {
      if (list.scrollHeight - list.scrollTop < 3 * list.clientHeight) this.extend();
      if (this.start && list.scrollTop < list.clientHeight) {
        const [anchor, end] = [list.firstChild, this.start];
        const before = anchor.getBoundingClientRect().top;
        this.start = Math.max(0, end - PAGE);
        list.prepend(...this.rows(this.start, end));
        list.scrollTop += anchor.getBoundingClientRect().top - before;
      }
    });
    byId("filter").addEventListener("input", () => this.change({}));
    byId("theme").addEventListener("click", switchTheme);
    byId("help").addEventListener("click", () => byId("keys").showModal());
    document.addEventListener("keydown", (event) => {
      const action = event.ctrlKey || event.metaKey || event.altKey || byId("keys").open ? null : this.action(event);
      if (!action) return;
      event.preventDefault();
      action();
    });
  }

  action({ key, target }) {
    const move = (index) => () => this.items[index] && this.choose(index);
    const arrows = { ArrowDown: move(this.chosen + 1), ArrowUp: move(this.chosen - 1) };
    if (target === byId("filter")) {
      const leave = () => byId("list").focus();
      return { ...arrows, Enter: leave, Escape: () => (this.jump({}), leave()) }[key];
    }
    return {
      // In the source, these keys scroll.
      ...(byId("view").contains(target) ? {} : { ...arrows, Home: move(0), End: move(this.items.length - 1) }),
      j: arrows.ArrowDown,
      k: arrows.ArrowUp,
      t: () => this.change({ tab: this.tab === "tests" ? "suspects" : "tests" }),
      g: () => this.change({ group: (this.group + 1) % this.report.views.length }),
      b: () => this.change({ tab: "suspects", level: LEVELS[(LEVELS.indexOf(this.level) + 1) % LEVELS.length] }),
      d: switchTheme,
      "/": () => byId("filter").focus(),
      "?": () => byId("keys").showModal(),
    }[key];
  }

  /** Go to an item, whatever the filter was. */
  jump(settings, item, anchor) {
    byId("filter").value = "";
    this.change(settings, item, anchor);
  }

  change(settings, item, anchor) {
    Object.assign(this, settings);
    const { report, tab, group, level } = this;
    const suspects = report.views[group][level];
    const tests = report.failures.filter((test) => !group || report.groups[group - 1].has(test.position));
    const wanted = byId("filter").value.trim().toLowerCase();
    const words = (each) =>
      tab === "tests" ? `${each.id} ${each.message}` : `${each.path}:${each.line} ${each.name} ${textOf(report, each.path, each.line, each.endLine)}`;
    this.items = (tab === "tests" ? tests : suspects).filter((each) => !wanted || words(each).toLowerCase().includes(wanted));

    for (const control of document.querySelectorAll("nav button")) {
      const [[name, value]] = Object.entries(control.dataset);
      control.setAttribute("aria-pressed", String(this[name]) === value);
      if (name === "tab") control.lastChild.textContent = number((value === "tests" ? tests : suspects).length);
    }
    byId("levels").hidden = tab === "tests";
    byId("list").replaceChildren();
    if (this.items.length) return this.choose(Math.max(0, this.items.indexOf(item)), anchor);
    const why = wanted ? "Nothing matches the filter." : report.empty;
    this.start = 0;
    this.showAlone("", make("p.note", why));
  }

  rows(start, end) {
    return this.items.slice(start, end).map((item, offset) => {
      const row = this.tab === "tests" ? this.testRow(item) : this.suspectRow(item);
      row.id = `item-${start + offset}`;
      row.dataset.index = start + offset;
      row.setAttribute("role", "option");
      return row;
    });
  }

  testRow(test) {
    const name = test.id.includes("::") ? test.id.slice(test.id.indexOf("::") + 2) : test.id;
    return make("div.item.test", make("code.clip", name, remark(test)), make("span.where.clip", test.symptom || test.kind));
  }

  suspectRow(suspect) {
    const { path, line, endLine, name } = suspect;
    const file = path.slice(path.lastIndexOf("/") + 1);
    const [title, where] = {
      line: () => [codeOf(this.report, path, line, endLine), `${file}:${line}${name && ` in ${name}`}`],
      function: () => [make("code.clip", name || "(top level)"), path],
      file: () => [make("code.clip", file), path],
    }[this.level]();
    const fill = make("i");
    fill.style.width = `${suspect.share}%`;
    const rank = make("span.rank", `${suspect.ties ? "=" : ""}${suspect.rank}`);
    const row = make(`div.item.h${suspect.heat}`, rank, title, make("span.score", suspect.score), make("span.where.clip", where), make("span.meter", fill));
    row.title = `${path}:${line}`;
    return row;
  }

  extend() {
    const end = this.start + byId("list").children.length;
    byId("list").append(...this.rows(end, end + PAGE));
  }

  choose(index, anchor) {
    const list = byId("list");
    if (!byId(`item-${index}`)) {
      this.start = Math.max(0, index - PAGE / 2);
      list.replaceChildren(...this.rows(this.start, this.start + PAGE));
    }
    list.querySelector("[aria-selected]")?.removeAttribute("aria-selected");
    byId(`item-${index}`).setAttribute("aria-selected", "true");
    byId(`item-${index}`).scrollIntoView({ block: "nearest" });
    list.setAttribute("aria-activedescendant", `item-${index}`);
    this.chosen = index;
    const item = this.items[index];
    if (this.tab === "tests") this.showAlone("Failing test", failureCard(this.report, item, this.go));
    else this.showSource(item.path, item.line, item.endLine, suspectCard(this.report, item, this.level, this.go), anchor);
  }

  showAlone(title, element) {
    this.source = null;
    byId("title").textContent = title;
    byId("legend").hidden = byId("ruler").hidden = true;
    byId("view").replaceChildren(element);
    byId("view").scrollTop = 0;
  }

  /** `anchor` is a row that was clicked, and so must stay under the pointer. */
  showSource(path, first, last, card, anchor) {
    const view = byId("view");
    if (!this.report.sources.has(path)) return this.showAlone(`${path}:${first}`, card);
    if (this.source?.path !== path || this.source.group !== this.group) {
      const suspects = this.report.views[this.group].line.filter((suspect) => suspect.path === path);
      const choose = (suspect, row) => this.jump({ tab: "suspects", level: "line" }, suspect, row);
      const marks = this.report.marks.filter((mark) => mark.path === path);
      this.source = new SourceView(path, this.report.sources.get(path).text, suspects, marks, choose);
      this.source.group = this.group;
      view.replaceChildren(this.source.element);
      byId("ruler").replaceChildren(...this.source.ticks);
    }
    byId("title").textContent = `${path}:${first}`;
    byId("legend").hidden = byId("ruler").hidden = false;
    const top = (element) => element.getBoundingClientRect().top;
    const goal = anchor ? top(anchor) : top(view) + view.clientHeight / 4;
    const row = this.source.point(first, last, card);
    if (row) view.scrollTop += top(anchor ?? row) - goal;
  }
}

function switchTheme() {
  const root = document.documentElement.dataset;
  const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.theme = dark ? "light" : "dark";
}

byId("plain").hidden = true;
read()
  .then((data) => {
    byId("app").hidden = false;
    new Page(decode(data));
  })
  .catch((error) => {
    byId("app").hidden = true;
    byId("plain").hidden = false;
    throw error;
  });
