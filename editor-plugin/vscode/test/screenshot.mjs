// Takes the README's picture of a project that has been ranked:  node test/screenshot.mjs PROJECT OUTPUT.png

import * as path from "node:path";
import { faultloc, Workbench } from "./workbench.mjs";

const [project, output] = process.argv.slice(2).map((each) => path.resolve(each));
const settings = {
  "faultloc.path": faultloc,
  "faultloc.diagnostics": 3,
  "breadcrumbs.enabled": false,
  "editor.fontSize": 13,
  "editor.hover.above": false,
  "editor.occurrencesHighlight": "off",
  "editor.stickyScroll.enabled": false,
  "security.workspace.trust.enabled": false,
  "workbench.view.alwaysShowHeaderActions": true,
};

const code = new Workbench();
try {
  await code.open(project, settings, { viewport: { width: 1180, height: 620 }, deviceScaleFactor: 1.5 });
  await (await code.see('.activitybar [aria-label^="faultloc"]')).click();
  await code.see('[aria-label^="Suspect "].monaco-list-row');
  const sidebar = await (await code.see(".part.sidebar")).boundingBox();
  await code.page.mouse.move(sidebar.x + sidebar.width, 300);
  await code.page.mouse.down();
  await code.page.mouse.move(430, 300, { steps: 3 });
  await code.page.mouse.up();
  await code.command("faultloc: Next Suspect");
  await code.see(".squiggly-error, .squiggly-warning, .squiggly-info");
  await code.page.mouse.move(20, 480);
  for (let line = 0; line < 6; line++) await code.page.keyboard.press("Control+ArrowDown");
  await code.page.keyboard.press("Control+k");
  await code.page.keyboard.press("Control+i");
  await code.see(".monaco-hover", /faultloc: suspect 1 of/);
  await code.page.waitForTimeout(2000); // syntax colours arrive last
  await code.page.screenshot({ path: output });
} finally {
  await code.close();
}
