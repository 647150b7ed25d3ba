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

export interface Edit {
  /** None if its lines or its file are gone. */
  location?: Location | null;
  path: string;
  origin: string;
  diff: string[];
}

/** Edits without which some failing tests pass. */
export interface Cause {
  proof: string;
  edits: Edit[];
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
  /** `partial`: nothing failed, but not all tests ran. `missing` is the extension's own: there is no server. */
  state: "idle" | "passing" | "partial" | "failing" | "missing";
  running: boolean;
  summary: string;
  failed: number;
  ruledOut: number;
  warnings: string[];
  notes: string[];
  causes: Cause[];
  suspects: Suspect[];
  groups: Group[];
  failures: Failure[];
}

export function emptyListing(state: Listing["state"]): Listing {
  const lists = { warnings: [], notes: [], causes: [], suspects: [], groups: [], failures: [] };
  return { state, running: false, summary: "", failed: 0, ruledOut: 0, ...lists };
}

/** `cart.py:12`, by the line that the suspect or edit is on now. */
export function shortPlace({ path, location }: Suspect | Edit): string {
  return `${path.split("/").at(-1)}${location ? `:${location.range.start.line + 1}` : ""}`;
}

export function opening({ uri, range: { start } }: Location): vscode.Command {
  const selection = new vscode.Range(start.line, start.character, start.line, start.character);
  return { title: "Open", command: "vscode.open", arguments: [vscode.Uri.parse(uri), { selection }] };
}
