// The server's `faultloc/ranking` notification. Its strings are users' text: show them as plain text only.

import * as vscode from "vscode";
import type { Location } from "vscode-languageclient";

export interface Suspect {
  location: Location;
  path: string;
  function: string;
  text: string;
  rank: number;
  score: string;
  /** From 1 to 5. */
  heat: number;
  why: string;
}

export interface Group {
  summary: string;
  suspects: Suspect[];
}

export interface Failure {
  id: string;
  name: string;
  message: string;
  location?: Location | null;
}

export interface Listing {
  /** `missing` is the extension's own: there is no server. */
  state: "idle" | "passing" | "failing" | "missing";
  running: boolean;
  summary: string;
  failed: number;
  ruledOut: number;
  warnings: string[];
  suspects: Suspect[];
  groups: Group[];
  failures: Failure[];
}

export function emptyListing(state: Listing["state"]): Listing {
  return { state, running: false, summary: "", failed: 0, ruledOut: 0, warnings: [], suspects: [], groups: [], failures: [] };
}

/** `cart.py:12`, by the line that the suspect is on now. */
export function shortPlace(suspect: Suspect): string {
  return `${suspect.path.split("/").at(-1)}:${suspect.location.range.start.line + 1}`;
}

export function opening({ uri, range: { start } }: Location): vscode.Command {
  const selection = new vscode.Range(start.line, start.character, start.line, start.character);
  return { title: "Open", command: "vscode.open", arguments: [vscode.Uri.parse(uri), { selection }] };
}
