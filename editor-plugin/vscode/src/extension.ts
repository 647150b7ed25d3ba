// The extension is a view of the language server, which holds all state and does all ranking.

import * as vscode from "vscode";
import { Gutter } from "./heat";
import { emptyListing } from "./listing";
import { Panel, type Row } from "./panel";
import { Server } from "./server";

let server: Server | undefined;

export function activate(context: vscode.ExtensionContext): void {
  const [panel, gutter] = [new Panel(), new Gutter()];
  let listing = emptyListing("idle");
  const started = (server = new Server((latest) => {
    listing = latest;
    panel.show(listing);
    gutter.show(listing);
  }));

  const commands: Record<string, (row?: Row) => Promise<void>> = {
    runTests: () => runTests(started),
    cancelRun: () => started.execute("faultloc.cancel"),
    nextSuspect: () => started.execute("faultloc.next"),
    previousSuspect: () => started.execute("faultloc.previous"),
    markLineFine: (row) => markFine(started, "faultloc.lineIsFine", row),
    markFunctionFine: (row) => markFine(started, "faultloc.functionIsFine", row),
    undoFine: () => started.execute("faultloc.undo"),
    clearMarks: () => started.execute("faultloc.clear"),
    restart: () => started.restart(),
  };
  context.subscriptions.push(
    panel,
    gutter,
    ...Object.entries(commands).map(([name, action]) => vscode.commands.registerCommand(`faultloc.${name}`, action)),
    vscode.window.onDidChangeVisibleTextEditors(() => gutter.show(listing)),
    vscode.workspace.onDidGrantWorkspaceTrust(() => started.restart()),
    vscode.workspace.onDidChangeConfiguration((change) => {
      if (change.affectsConfiguration("faultloc.path")) void started.restart();
      else if (change.affectsConfiguration("faultloc")) void started.configure();
    }),
  );
  void started.restart();
}

export async function deactivate(): Promise<void> {
  await server?.stop();
}

async function runTests(server: Server): Promise<void> {
  if (!vscode.workspace.isTrusted) {
    const message = "faultloc: Running the tests executes this folder's code, so the folder must be trusted.";
    void vscode.window.showWarningMessage(message, "Manage Workspace Trust").then((choice) => {
      if (choice) void vscode.commands.executeCommand("workbench.trust.manage");
    });
    return;
  }
  await vscode.workspace.saveAll(false); // the tests see the disk
  const uri = vscode.window.activeTextEditor?.document.uri;
  await server.execute("faultloc.run", ...(uri ? [uri.toString()] : []));
}

async function markFine(server: Server, command: string, row?: Row): Promise<void> {
  const [place, editor] = [row?.suspect?.location, vscode.window.activeTextEditor];
  if (place) await server.execute(command, place.uri, place.range.start.line);
  else if (editor) await server.execute(command, editor.document.uri.toString(), editor.selection.active.line);
}
