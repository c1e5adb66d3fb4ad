import { readFileSync } from "node:fs";

/** The part of the addon's file name that says where it runs, such as `linux-x64-gnu`. */
export function platformName(): string {
  const name = `${process.platform}-${process.arch}`;
  return process.platform === "linux" ? `${name}-${hasGlibc() ? "gnu" : "musl"}` : name;
}

function hasGlibc(): boolean {
  try {
    return !readFileSync("/proc/self/maps", "latin1").includes("/ld-musl-");
  } catch {
    // A report takes far longer, and can wait for name lookups.
    const report = process.report.getReport() as { header?: { glibcVersionRuntime?: string } };
    return report.header?.glibcVersionRuntime !== undefined;
  }
}
