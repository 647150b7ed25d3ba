// Finding, starting and configuring `faultloc lsp`.

import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";
import * as vscode from "vscode";
import { DidChangeConfigurationNotification, ExecuteCommandRequest, LanguageClient } from "vscode-languageclient/node";
import { emptyListing, type Listing } from "./listing";

// An edit that broke a test may be in data, settings or a template. Other files get its mark too, but no hover.
const DOCUMENTS = [
  ...["python", "c", "cpp"].map((language) => ({ language })),
  { pattern: "**/*.{json,yaml,yml,toml,ini,cfg,csv,tsv,txt,xml,html,j2,jinja,sql}" },
];

function settings() {
  const configured = vscode.workspace.getConfiguration("faultloc");
  const values = ["runOnSave", "diagnostics", "args"].map((key) => [key, configured.get(key)]);
  return { faultloc: { ...Object.fromEntries(values), trusted: vscode.workspace.isTrusted } };
}

function isProgram(file: string): boolean {
  try {
    fs.accessSync(file, fs.constants.X_OK);
    return fs.statSync(file).isFile();
  } catch {
    return false;
  }
}

/** The program that the setting names. Nothing is taken from a workspace that is not trusted. */
function find(setting: string): string | undefined {
  const folder = vscode.workspace.isTrusted ? vscode.workspace.workspaceFolders?.[0]?.uri.fsPath : undefined;
  const name = setting.replace(/^~(?=\/)/, () => os.homedir()).replace("${workspaceFolder}", ".");
  if (path.isAbsolute(name)) return isProgram(name) ? name : undefined;
  // An editor that was started from the desktop often lacks the folder where pipx and uv put programs.
  const onPath = [...(process.env.PATH ?? "").split(path.delimiter), path.join(os.homedir(), ".local", "bin")];
  const folders = name.includes("/") ? [folder ?? ""] : onPath;
  return folders.filter((each) => path.isAbsolute(each)).map((each) => path.join(each, name)).find(isProgram);
}

export class Server {
  private client?: LanguageClient;
  private starting = Promise.resolve();
  private problem = "";
  private readonly log = vscode.window.createOutputChannel("faultloc");

  constructor(private readonly show: (listing: Listing) => void) {}

  /** Start the server anew, once any start that is under way has ended. */
  restart(): Promise<void> {
    return (this.starting = this.starting.then(() => this.stop()).then(() => this.start()));
  }

  async stop(): Promise<void> {
    const client = this.client;
    this.client = undefined;
    await client?.dispose().catch((error) => this.log.appendLine(String(error)));
  }

  async configure(): Promise<void> {
    await this.starting;
    await this.client?.sendNotification(DidChangeConfigurationNotification.type, { settings: settings() });
  }

  async execute(command: string, ...args: unknown[]): Promise<void> {
    await this.starting;
    if (this.client) await this.client.sendRequest(ExecuteCommandRequest.type, { command, arguments: args });
    else void this.complain();
  }

  private async start(): Promise<void> {
    const setting = vscode.workspace.getConfiguration("faultloc").get<string>("path")?.trim() || "faultloc";
    const command = find(setting);
    if (!command) return this.fail(`The command "${setting}" was not found.`);
    const client = new LanguageClient(
      "faultloc",
      { command, args: ["lsp"], options: { cwd: os.homedir() } },
      {
        documentSelector: DOCUMENTS.map((each) => ({ ...each, scheme: "file" })),
        initializationOptions: settings,
        outputChannel: this.log,
      },
    );
    client.registerFeature({
      fillClientCapabilities: (capabilities) => (capabilities.experimental = { faultlocRanking: true }),
      initialize() {},
      clear() {},
      getState: () => ({ kind: "static" }),
    });
    client.onNotification("faultloc/ranking", this.show);
    this.show(emptyListing("idle"));
    try {
      await client.start();
      this.client = client;
    } catch (error) {
      this.log.appendLine(String(error));
      this.fail(`"${command} lsp" did not start; the faultloc output channel has its words.`);
    }
  }

  private fail(problem: string): void {
    this.problem = problem;
    this.show(emptyListing("missing"));
    void this.complain();
  }

  private async complain(): Promise<void> {
    const remedy = "Install faultloc with pipx or uv, as its README says, or give its path in the setting faultloc.path.";
    const choice = await vscode.window.showErrorMessage(`faultloc: ${this.problem} ${remedy}`, "Set the Path", "Try Again");
    if (choice === "Try Again") await this.restart();
    else if (choice) await vscode.commands.executeCommand("workbench.action.openSettings", "faultloc.path");
  }
}
