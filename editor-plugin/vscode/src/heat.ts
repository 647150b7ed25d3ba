// The heat marks in the gutter. They grow with suspicion, so their colour is never all there is to see.

import * as vscode from "vscode";
import type { Listing } from "./listing";

const COLOURS = {
  light: ["#e8cf8d", "#f2bd4c", "#ec9620", "#d2680c", "#b03e00"],
  dark: ["#7a683f", "#a17a2b", "#d18f22", "#f59b23", "#ff8a3d"],
};

export function heatIcon(heat: number): { light: vscode.Uri; dark: vscode.Uri } {
  const icon = (colours: string[]) => {
    // A bar, since a dot in the gutter would pass for a breakpoint.
    const bar = `<rect x="${13 - 2 * heat}" y="2" width="${2 * heat + 1}" height="12" rx="1.5" fill="${colours[heat - 1]}"/>`;
    const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16">${bar}</svg>`;
    return vscode.Uri.parse(`data:image/svg+xml;base64,${Buffer.from(svg).toString("base64")}`);
  };
  return { light: icon(COLOURS.light), dark: icon(COLOURS.dark) };
}

export class Gutter implements vscode.Disposable {
  private readonly steps = [1, 2, 3, 4, 5].map((heat) =>
    vscode.window.createTextEditorDecorationType({
      light: { gutterIconPath: heatIcon(heat).light },
      dark: { gutterIconPath: heatIcon(heat).dark },
      gutterIconSize: "contain",
    }),
  );

  show(listing: Listing): void {
    const suspects = [listing, ...listing.groups].flatMap((each) => each.suspects);
    for (const editor of vscode.window.visibleTextEditors) {
      const heats = new Map<number, number>();
      for (const { location, heat } of suspects) {
        // The coolest step would mark nearly every line that ran.
        if (heat > 1 && vscode.Uri.parse(location.uri).toString() === editor.document.uri.toString()) {
          const line = location.range.start.line;
          heats.set(line, Math.max(heat, heats.get(line) ?? 0));
        }
      }
      this.steps.forEach((step, position) => {
        const lines = [...heats].filter(([, heat]) => heat === position + 1);
        editor.setDecorations(step, lines.map(([line]) => new vscode.Range(line, 0, line, 0)));
      });
    }
  }

  dispose(): void {
    for (const step of this.steps) step.dispose();
  }
}
