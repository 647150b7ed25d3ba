// A source file, coloured by suspicion. Its syntax is coloured here, when it is opened: doing that for every file
// beforehand would multiply the size of the report and the time to write it.

const CHUNK_LINES = 100;
const LINE_PIXELS = 20;
const KINDS = ["comment", "string", "keyword", "number"];

function syntax(comment, string, keywords) {
  const quoted = /"(?:\\[^]|[^"\\\n])*"?|'(?:\\[^]|[^'\\\n])*'?/.source;
  const words = keywords.replaceAll(" ", "|");
  return new RegExp(`(${comment})|(${string}|${quoted})|((?:#|\\b)(?:${words})\\b)|(\\b\\d[\\w.]*)`, "g");
}

const PYTHON = syntax(
  /#.*/.source,
  /"""(?:\\[^]|[^\\])*?(?:"""|$)|'''(?:\\[^]|[^\\])*?(?:'''|$)/.source,
  "False None True and as assert async await break class continue def del elif else except finally for from global " +
    "if import in is lambda nonlocal not or pass raise return try while with yield",
);
const C_COMMENT = /\/\/.*|\/\*[^]*?(?:\*\/|$)/.source;
const C_HEADER = /(?<=#include )<.*>/.source;
const C_WORDS =
  "NULL bool break case char const continue default define do double elif else endif enum extern false float for " +
  "goto if ifdef ifndef include inline int long return short signed sizeof static struct switch true typedef " +
  "union unsigned void volatile while";
const CPP_WORDS =
  "auto catch class constexpr delete explicit friend namespace new noexcept nullptr operator override private " +
  "protected public template this throw try typename using virtual";
const NEVER = "(?!)";
const SYNTAXES = [
  [/\.pyi?$/, PYTHON],
  [/\.(c|inc)$/, syntax(C_COMMENT, C_HEADER, C_WORDS)],
  [/\.(h|cc|hh|[chit]pp|[ch]xx|[ch]\+\+|inl|tcc|C)$/, syntax(C_COMMENT, C_HEADER, `${C_WORDS} ${CPP_WORDS}`)],
  [/\.(json|[cm]?[jt]sx?)$/, syntax(C_COMMENT, NEVER, "false null true")],
  [/\.(toml|ya?ml|ini|cfg)$/, syntax(/#.*/.source, NEVER, "false true")],
];

/** For each line, its pieces as [text, kind]. */
function tokenize(path, text) {
  const lines = [[]];
  const add = (piece, kind) =>
    piece.split("\n").forEach((part, position) => {
      if (position) lines.push([]);
      if (part) lines.at(-1).push([part, kind]);
    });
  const pattern = SYNTAXES.find(([name]) => name.test(path))?.[1];
  let end = 0;
  for (const match of pattern ? text.matchAll(pattern) : []) {
    add(text.slice(end, match.index));
    add(match[0], KINDS.find((_, position) => match[position + 1]));
    end = match.index + match[0].length;
  }
  add(text.slice(end).replace(/\n$/, ""));
  return lines;
}

const coloured = (pieces) => pieces.map(([text, kind]) => (kind ? make(`span.${kind}`, text) : text));

class SourceView {
  /** `suspects` are those of this file, best first; `choose` is told of a click on one. `marks` label lines. */
  constructor(path, text, suspects, marks, choose) {
    Object.assign(this, { path, suspects, current: [] });
    const lines = tokenize(path, text);
    const owners = new Map();
    suspects.forEach((suspect, position) => {
      for (let line = suspect.line; line <= suspect.endLine; line++) if (!owners.has(line)) owners.set(line, position);
    });
    this.rows = lines.map((pieces, index) => {
      const row = make("div.line", make("code", coloured(pieces)));
      row.dataset.number = index + 1;
      const suspect = suspects[owners.get(index + 1)];
      if (suspect) {
        row.classList.add(`h${suspect.heat}`);
        row.dataset.at = owners.get(index + 1);
        if (suspect.line === index + 1) row.dataset.score = suspect.score;
      }
      return row;
    });
    for (const { line, label } of marks) this.rows[line - 1]?.append(make("span.mark", label));

    // The browser lays out only the chunks in sight.
    this.element = make("div");
    for (let start = 0; start < lines.length; start += CHUNK_LINES) {
      const chunk = make("div.chunk", this.rows.slice(start, start + CHUNK_LINES));
      chunk.style.containIntrinsicHeight = `auto ${chunk.children.length * LINE_PIXELS}px`;
      this.element.append(chunk);
    }
    this.element.addEventListener("click", (event) => {
      const row = event.target.closest("[data-at]");
      if (row && getSelection().isCollapsed) choose(suspects[row.dataset.at], row);
    });

    this.ticks = suspects.slice(0, 300).filter((suspect) => suspect.heat > 1).reverse().map((suspect) => {
      const tick = button(`i.h${suspect.heat}`, "", () => choose(suspect));
      tick.style.top = `${(100 * (suspect.line - 1)) / lines.length}%`;
      tick.title = `Line ${suspect.line}: ${suspect.score}`;
      return tick;
    });
  }

  /** Mark lines `first` to `last`, and put `card` under them. Gives the first of the rows. */
  point(first, last, card) {
    this.card?.remove();
    for (const row of this.current) row.classList.remove("current");
    for (const chunk of this.element.querySelectorAll(".near")) chunk.classList.remove("near");
    this.current = this.rows.slice(first - 1, last);
    this.card = card;
    for (const row of this.current) row.classList.add("current");
    for (const row of [...this.current, this.rows[first - 40]]) row?.parentElement.classList.add("near");
    if (card) this.current[Math.min(this.current.length, 12) - 1]?.after(card);
    return this.current[0];
  }
}
