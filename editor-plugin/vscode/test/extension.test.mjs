// One sitting with the demo project, from a missing server to a fix and a new slip. The steps build on each other.
// With SCREENSHOTS set to a folder, each step leaves a picture there.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import * as path from "node:path";
import { after, before, test } from "node:test";
import { faultloc, repository, Workbench } from "./workbench.mjs";

const STATUS = '[id$="faultloc.status"]';
const SUSPECT = '[aria-label^="Suspect "].monaco-list-row';
const SQUIGGLE = ".squiggly-error, .squiggly-warning, .squiggly-info";
const HEAT = '.glyph-margin-widgets [class*="TextEditorDecorationType"]';
const TOAST = ".notification-list-item";

const code = new Workbench();
const project = path.join(code.home, "my shöp");
const python = path.join(path.dirname(faultloc), "python");
const settings = { "faultloc.path": faultloc, "faultloc.args": ["--python", python, "--model", "ochiai"] };
let failed = false;

function step(name, body) {
  test(name, async (context) => {
    if (failed) return context.skip("an earlier step failed");
    failed = true;
    try {
      await body(code.page);
      failed = false;
    } finally {
      if (process.env.SCREENSHOTS) await code.page.screenshot({ path: path.join(process.env.SCREENSHOTS, `${name}.png`) });
    }
  });
}

/** The best suspect, as `file:line`. */
async function best() {
  return (await (await code.see(STATUS, /failing: /)).innerText()).split("failing: ")[1].trim();
}

before(async () => {
  fs.cpSync(path.join(repository, "corpora/faultloc_corpora/demos/python"), project, { recursive: true });
  await code.open(project, { "faultloc.path": "no-such-faultloc" });
});

after(() => code.close());

step("a missing server is explained", async () => {
  await (await code.see('.activitybar [aria-label^="faultloc"]')).click();
  await code.see(TOAST, /"no-such-faultloc" was not found.*faultloc\.path/);
  await code.see(".welcome-view-content", "could not be started");
});

step("an untrusted folder runs no tests", async () => {
  await code.command("Notifications: Clear All Notifications");
  await code.configure(settings);
  await code.see(".welcome-view-content", "needs your trust");
  await code.command("faultloc: Run Tests and Rank");
  await code.see(TOAST, "must be trusted");
  assert.equal(fs.existsSync(path.join(project, ".faultloc")), false);
});

step("a run fills the list", async () => {
  await (await code.see(`${TOAST} .monaco-button`, "Manage Workspace Trust")).click();
  await (await code.see(".workspace-trust-editor .monaco-button", /^Trust(?! Parent)/)).click();
  await (await code.see(".welcome-view-content .monaco-button", "Run Tests and Rank")).click();
  await code.see(SUSPECT, "pricing.py:15");
  await code.see(".monaco-list-row", /^test_/);
  await code.command("View: Close All Editors");
});

step("next suspect opens marked source", async () => {
  const [file, line] = (await best()).split(":");
  await code.command("faultloc: Next Suspect");
  await code.see(".tab.active", file);
  await code.see(".statusbar-item", `Ln ${line},`);
  await code.see(SQUIGGLE);
  await code.see(HEAT);
});

step("hover gives the reasons", async () => {
  await code.command("Show or Focus Hover");
  await code.see(".monaco-hover", /faultloc: suspect 1 of/);
});

step("this line is fine reranks", async (page) => {
  const first = await best();
  await page.keyboard.press("Escape");
  await page.keyboard.press("Control+.");
  await code.see(".action-widget .monaco-list-row.focused", "This line is fine");
  await page.keyboard.press("Enter");
  await code.gone(SUSPECT, new RegExp(`${first}(?!\\d)`));
  assert.notEqual(await best(), first);
  await code.command("faultloc: Undo “Is Fine”");
  await code.see(STATUS, first);
});

step("the list rules out a function", async () => {
  const row = await code.see(SUSPECT, "pricing.py:15");
  await row.hover();
  await row.getByLabel("This Function Is Fine").click();
  await code.gone(SUSPECT, "pricing.py:15");
  await code.gone(SUSPECT, "pricing.py:14");
  await code.command("faultloc: Undo “Is Fine”");
});

step("marks follow an edit", async (page) => {
  await (await code.see(SUSPECT, "pricing.py:15")).click();
  await code.see(".statusbar-item", "Ln 15,");
  await code.command("View: Focus Active Editor Group");
  await page.keyboard.press("Control+Shift+Enter");
  await code.see(SUSPECT, /pricing\.py:16.*quantity > minimum/);
});

step("a saved fix clears the marks", async (page) => {
  await code.configure({ ...settings, "faultloc.runOnSave": true });
  await (await code.see(SUSPECT, "pricing.py:16")).click();
  await code.see(".statusbar-item", "Ln 16,");
  await code.command("View: Focus Active Editor Group");
  await page.keyboard.press("End");
  for (const _ of " minimum:") await page.keyboard.press("ArrowLeft");
  await page.keyboard.type("=");
  await code.see(SUSPECT, "quantity >= minimum");
  await page.keyboard.press("Control+s");
  await code.see(".welcome-view-content", "All tests pass");
  await code.gone(SQUIGGLE);
  await code.gone(HEAT);
});

step("an edit that breaks a test comes first", async (page) => {
  const git = (...words) => execFileSync("git", ["-c", "user.name=x", "-c", "user.email=x@example.com", ...words], { cwd: project });
  git("init", "--quiet");
  git("add", "shop", "tests", "pyproject.toml");
  git("commit", "--quiet", "--message", "Start");
  await code.command("View: Focus Active Editor Group");
  await page.keyboard.press("Backspace");
  await page.keyboard.press("Control+s");
  await code.see(".monaco-list-row", /tests? pass(es)? without this edit/);
  await code.see(".monaco-list-row", "- if quantity >= minimum:");
  await code.see(".squiggly-error");
  await code.command("Show or Focus Hover");
  await code.see(".monaco-hover", /not committed.*quantity >= minimum/s);
});
