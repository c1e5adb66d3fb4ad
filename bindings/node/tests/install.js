// Installs the package outside the checkout, as its users would. `make dist-node` comes first.

import assert from "node:assert/strict";
import {
  copyFileSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { execute, ROOT, temporaryFolder } from "./support.js";

const { version } = JSON.parse(readFileSync(join(ROOT, "package.json")));
const DIST = process.env.UNSTALE_DIST ?? join(ROOT, "dist");
const USE = `
  const cache = new Cache();
  cache.put("price", 1499, { tags: [row("item", 7)] });
  const before = cache.get("price");
  cache.invalidate({ tags: [row("item", "7")] });
  console.log(before, cache.get("price"));`;

async function install(source, env) {
  const cwd = temporaryFolder();
  writeFileSync(join(cwd, "package.json"), "{}");
  const npm = (await execute("sh", ["-c", "command -v npm"])).stdout.trim();
  await execute(npm, ["install", "--prefer-offline", source], {
    cwd,
    env: { ...process.env, ...env },
  });
  const node = (...args) => execute(process.execPath, args, { cwd, env: {} });
  const imported = await node(
    "--input-type=module",
    "-e",
    `import { Cache, row } from "unstale";${USE}`,
  );
  const required = await node("-e", `const { Cache, row } = require("unstale");${USE}`);
  assert.deepEqual([imported.stdout, required.stdout], Array(2).fill("1499 undefined\n"));
  copyFileSync(join(ROOT, "tests/release/main-job.mjs"), join(cwd, "main-job.mjs"));
  await node("main-job.mjs");
  return { cwd, node };
}

it("installs from the tarball with no toolchain, and says where it cannot run", async () => {
  const onlyNode = temporaryFolder();
  symlinkSync(process.execPath, join(onlyNode, "node"));
  const { cwd, node } = await install(join(DIST, `unstale-${version}.tgz`), {
    PATH: onlyNode,
  });
  assert.ok(existsSync(join(cwd, "node_modules/unstale/LICENSE-MIT")));

  const elsewhere = 'Object.defineProperty(process, "arch", { value: "mips" }); require("unstale")';
  await assert.rejects(node("-e", elsewhere), /does not support \w+-mips.*it was built for/);
});

it("packs the addons of several platforms, as a release does", async () => {
  const [source, addons] = [temporaryFolder(), temporaryFolder()];
  const parts = ["build.mjs", "tsconfig.json", "lib"].map((part) => `bindings/node/${part}`);
  for (const part of ["package.json", ...parts]) {
    cpSync(join(ROOT, part), join(source, part), { recursive: true });
  }
  symlinkSync(join(ROOT, "node_modules"), join(source, "node_modules"));
  const dist = join(ROOT, "bindings/node/dist");
  const own = readdirSync(dist).find((file) => file.endsWith(".node"));
  copyFileSync(join(dist, own), join(addons, own));
  writeFileSync(join(addons, "unstale.aix-ppc64.node"), "never loaded");
  await execute("npm", ["pack"], { cwd: source, env: { ...process.env, UNSTALE_ADDONS: addons } });

  const { cwd } = await install(join(source, `unstale-${version}.tgz`));
  assert.ok(
    existsSync(join(cwd, "node_modules/unstale/bindings/node/dist/unstale.aix-ppc64.node")),
  );
});

it("builds when it is installed from git", async () => {
  // The working tree, so that what is tested need not be committed, or even in a repository.
  const repository = temporaryFolder();
  const git = (...args) =>
    execute("git", [`--git-dir=${repository}/.git`, `--work-tree=${ROOT}`, ...args], { cwd: ROOT });
  await execute("git", ["init", "--quiet", repository]);
  await git("add", "--all");
  await git(
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.com",
    "commit",
    "--no-gpg-sign",
    "-m",
    "Test",
  );
  // Reuses the compiled dependencies.
  const target = process.env.CARGO_TARGET_DIR ?? join(ROOT, "target");
  await install(`git+file://${repository}`, { CARGO_TARGET_DIR: target, UNSTALE_PROFILE: "dev" });
});
