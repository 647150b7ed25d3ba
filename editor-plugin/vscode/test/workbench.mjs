// Real VS Code, as code-server on the loopback address, with the packaged extension, driven through Chromium.

import { execFileSync, spawn } from "node:child_process";
import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";
import { chromium } from "playwright-core";

const extension = path.resolve(import.meta.dirname, "..");
export const repository = path.resolve(extension, "../..");
export const faultloc = process.env.FAULTLOC ?? path.join(repository, ".venv/bin/faultloc");
const codeServer = path.join(process.env.CODE_SERVER_DIR ?? path.join(extension, ".code-server"), "node_modules/code-server/out/node/entry.js");

const QUIET = {
  "telemetry.telemetryLevel": "off",
  "extensions.autoCheckUpdates": false,
  "extensions.ignoreRecommendations": true,
  "workbench.enableExperiments": false,
  "workbench.startupEditor": "none",
  "workbench.colorTheme": "Default Dark Modern",
  "security.workspace.trust.startupPrompt": "never",
  "editor.minimap.enabled": false,
  "editor.autoClosingBrackets": "never",
  "editor.autoClosingQuotes": "never",
  "editor.cursorBlinking": "solid",
  "workbench.reduceMotion": "on",
  "files.autoSave": "off",
  "git.enabled": false,
};

export class Workbench {
  home = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "faultloc-vscode-")));

  async open(folder, settings, pageOptions = {}) {
    fs.mkdirSync(path.join(this.home, "data/User"), { recursive: true });
    fs.writeFileSync(path.join(this.home, "data/User/settings.json"), JSON.stringify({ ...QUIET, ...settings }));
    const env = { ...process.env, XDG_CONFIG_HOME: this.home, XDG_DATA_HOME: this.home, EXTENSIONS_GALLERY: "{}" };
    const common = [codeServer, "--user-data-dir", path.join(this.home, "data"), "--extensions-dir", path.join(this.home, "extensions")];
    execFileSync(process.execPath, [...common, "--install-extension", path.join(extension, "faultloc.vsix")], { env });
    const flags = ["--auth=none", "--bind-addr=127.0.0.1:0", "--disable-telemetry", "--disable-update-check", "--disable-proxy"];
    this.server = spawn(process.execPath, [...common, ...flags], { env, detached: true, stdio: ["ignore", "pipe", "inherit"] });
    const address = await new Promise((resolve, reject) => {
      this.server.stdout.on("data", (text) => /listening on (http:\S+)/.test(text) && resolve(/listening on (http:\S+)/.exec(text)[1]));
      this.server.on("exit", (status) => reject(new Error(`code-server exited with status ${status}`)));
    });
    this.browser = await chromium.launch({
      executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
      args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    });
    this.page = await this.browser.newPage({ viewport: { width: 1180, height: 640 }, reducedMotion: "reduce", ...pageOptions });
    this.page.setDefaultTimeout(120_000);
    await this.page.goto(`${address}?folder=${encodeURIComponent(folder)}`, { waitUntil: "commit" });
    await this.see(".explorer-folders-view .monaco-list-row");
  }

  /** Wait for an element, with a text if one is given. */
  async see(selector, hasText) {
    const element = this.page.locator(selector, { hasText }).first();
    await element.waitFor();
    return element;
  }

  gone(selector, hasText) {
    return this.page.locator(selector, { hasText }).first().waitFor({ state: "hidden" });
  }

  /** Run a command from the palette. */
  async command(title) {
    await this.page.keyboard.press("F1");
    await (await this.see(".quick-input-box input")).fill(`>${title}`);
    await this.page.locator(".quick-input-list .label-name").getByText(title, { exact: true }).first().click();
  }

  /** Replace the user's settings, in the editor: this build watches no files. */
  async configure(settings) {
    await this.command("Preferences: Open User Settings (JSON)");
    await this.see(".tab.active", "settings.json");
    await this.see(".editor-instance .view-line", "telemetry");
    await this.command("View: Focus Active Editor Group");
    await this.page.keyboard.press("Control+a");
    await this.page.keyboard.insertText(JSON.stringify({ ...QUIET, ...settings }));
    await this.see(".tab.active.dirty");
    await this.page.keyboard.press("Control+s");
    await this.gone(".tab.active.dirty");
    await this.command("View: Close Editor");
  }

  async close() {
    await this.browser?.close();
    if (this.server?.exitCode === null) process.kill(-this.server.pid, "SIGKILL");
    fs.rmSync(this.home, { recursive: true, force: true, maxRetries: 5 });
  }
}
