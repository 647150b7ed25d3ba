// The side view and the status item.

import * as vscode from "vscode";
import { heatIcon } from "./heat";
import { type Cause, type Edit, type Failure, type Listing, opening, shortPlace, type Suspect } from "./listing";

export class Row extends vscode.TreeItem {
  children: Row[] = [];
  suspect?: Suspect;
}

function suspectRow(suspect: Suspect): Row {
  const row = new Row(`${suspect.score}  ${shortPlace(suspect)}`);
  row.suspect = suspect;
  row.description = suspect.text;
  const where = `${suspect.path}:${suspect.location.range.start.line + 1}${suspect.function && ` in ${suspect.function}`}`;
  row.tooltip = `Suspect ${suspect.rank}: ${where}\n${suspect.why}`;
  row.iconPath = heatIcon(suspect.heat);
  row.contextValue = suspect.function ? "suspectInFunction" : "suspect";
  row.command = opening(suspect.location);
  return row;
}

/** An edit's place and commit, and a row for each line of its diff. */
function editRows(edit: Edit): Row[] {
  const place = Object.assign(new Row(shortPlace(edit)), { description: edit.origin, iconPath: new vscode.ThemeIcon("git-commit") });
  const tooltip = [`Edit of ${edit.path}, ${edit.origin}`, ...edit.diff].join("\n");
  const lines = edit.diff.map((line) => Object.assign(new Row(line), { iconPath: new vscode.ThemeIcon("blank") }));
  return [place, ...lines].map((row) => Object.assign(row, { tooltip, command: edit.location ? opening(edit.location) : undefined }));
}

function causeRow({ proof, edits }: Cause): Row {
  return Object.assign(new Row(proof, vscode.TreeItemCollapsibleState.Expanded), { children: edits.flatMap(editRows) });
}

function remarkRows({ warnings, notes }: Listing): Row[] {
  const row = (icon: string) => (text: string) => Object.assign(new Row(text), { iconPath: new vscode.ThemeIcon(icon) });
  return [...warnings.map(row("warning")), ...notes.map(row("info"))];
}

function groupRow(label: string, summary: string, suspects: Suspect[], state: vscode.TreeItemCollapsibleState): Row {
  return Object.assign(new Row(label, state), { id: label, description: summary, children: suspects.map(suspectRow) });
}

function suspectRows({ groups, suspects, summary }: Listing): Row[] {
  if (!groups.length) return suspects.map(suspectRow);
  const { Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
  return [
    ...groups.map((group, index) => groupRow(`Group ${index + 1}`, group.summary, group.suspects, Expanded)),
    groupRow("All failures together", summary, suspects, Collapsed),
  ];
}

function failureRow(failure: Failure): Row {
  const row = new Row(failure.name);
  row.description = failure.message;
  row.tooltip = `${failure.id}\n${failure.message}`;
  row.iconPath = new vscode.ThemeIcon("error", new vscode.ThemeColor("testing.iconFailed"));
  if (failure.location) row.command = opening(failure.location);
  return row;
}

class Tree implements vscode.TreeDataProvider<Row> {
  private rows: Row[] = [];
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChangeTreeData = this.changed.event;
  readonly view: vscode.TreeView<Row>;

  constructor(id: string) {
    this.view = vscode.window.createTreeView(id, { treeDataProvider: this });
  }

  getTreeItem = (row: Row) => row;
  getChildren = (row?: Row) => row?.children ?? this.rows;

  show(rows: Row[]): void {
    this.rows = rows;
    this.changed.fire();
  }
}

/** The status item's text, tooltip and command. */
function status({ state, running, summary, failed, causes, suspects }: Listing): [string, string, string] {
  const best = causes[0]?.edits[0] ?? suspects[0];
  if (state === "missing") return ["$(warning) faultloc", "The faultloc command could not be started", "faultloc.restart"];
  if (running) return ["$(debug-stop) faultloc", "Cancel the run", "faultloc.cancelRun"];
  if (state === "passing") return ["$(pass) faultloc", `${summary}. Run the tests again`, "faultloc.runTests"];
  if (state === "partial") return ["$(circle-large-outline) faultloc", `${summary}. Run all the tests`, "faultloc.runTests"];
  if (state === "idle") return ["$(play) faultloc", "Run the tests and rank", "faultloc.runTests"];
  const place = best ? `: ${shortPlace(best).replaceAll("$(", "\\$(")}` : ""; // `$(name)` would become an icon
  return [`$(target) ${failed} failing${place}`, `faultloc: ${summary}. Go to the next suspect`, "faultloc.nextSuspect"];
}

export class Panel implements vscode.Disposable {
  private readonly suspects = new Tree("faultloc.suspects");
  private readonly failures = new Tree("faultloc.failures");
  private readonly item = vscode.window.createStatusBarItem("faultloc.status", vscode.StatusBarAlignment.Left);

  show(listing: Listing): void {
    const { state, running, summary, failed, ruledOut, causes } = listing;
    const found = [...causes.map(causeRow), ...suspectRows(listing)];
    this.suspects.show(found.length || state === "passing" ? found : remarkRows(listing));
    this.suspects.view.description = `${summary}${ruledOut ? `; ${ruledOut} ruled out` : ""}`;
    this.suspects.view.badge = { value: failed, tooltip: summary };
    const unlisted = failed - listing.failures.length;
    this.failures.show([
      ...listing.failures.map(failureRow),
      ...(unlisted ? [new Row(`and ${unlisted} more`)] : []),
      ...(found.length ? remarkRows(listing) : []),
    ]);

    this.item.name = "faultloc";
    [this.item.text, this.item.tooltip, this.item.command] = status(listing);
    this.item.show();
    for (const [key, value] of Object.entries({ state, running, canUndo: ruledOut > 0 })) {
      void vscode.commands.executeCommand("setContext", `faultloc.${key}`, value);
    }
  }

  dispose(): void {
    vscode.Disposable.from(this.suspects.view, this.failures.view, this.item).dispose();
  }
}
