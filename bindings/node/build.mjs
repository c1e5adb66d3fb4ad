// Builds dist/. npm runs this when it packs the package or installs it from git.
//
// UNSTALE_PROFILE names another cargo profile, such as `dev`. UNSTALE_ADDONS names a folder of
// addons that were built on each platform, to be packed in place of a new one.

import { spawnSync } from "node:child_process";
import { copyFileSync, readdirSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const require = createRequire(import.meta.url);
const here = dirname(fileURLToPath(import.meta.url));
const dist = join(here, "dist");

function run(command, args, output) {
  const stdio = ["ignore", output, "inherit"];
  const result = spawnSync(command, args, {
    cwd: here,
    stdio,
    encoding: "utf8",
    maxBuffer: 2 ** 28,
  });
  if (result.error?.code === "ENOENT") {
    console.error("Building unstale needs Rust 1.95 or later: see https://rustup.rs");
  }
  if (result.status !== 0) process.exit(1);
  return result.stdout;
}

function buildAddon() {
  const profile = process.env.UNSTALE_PROFILE ?? "dist";
  const flags = ["--locked", `--profile=${profile}`, "--message-format=json-render-diagnostics"];
  const library = run("cargo", ["build", ...flags], "pipe")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line))
    .find((message) => message.target?.name === "unstale_node")
    .filenames.find((file) => /\.(so|dylib|dll)$/.test(file));
  const { platformName } = require("./dist/platform.js");
  copyFileSync(library, join(dist, `unstale.${platformName()}.node`));
}

function copyAddons(folder) {
  const addons = readdirSync(folder).filter((file) => /^unstale\..+\.node$/.test(file));
  if (addons.length === 0) throw new Error(`${folder} holds no unstale.<platform>.node`);
  for (const addon of addons) copyFileSync(join(folder, addon), join(dist, addon));
}

rmSync(dist, { recursive: true, force: true });
run(process.execPath, [join(dirname(require.resolve("typescript/package.json")), "bin/tsc")], 2);
if (process.env.UNSTALE_ADDONS) copyAddons(process.env.UNSTALE_ADDONS);
else buildAddon();
