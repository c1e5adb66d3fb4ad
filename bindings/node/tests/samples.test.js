// The manual's samples and the example run, and the declarations give exact types.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { execute, project, ROOT, runScript, usePostgres } from "./support.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");

describe("samples", () => {
  const server = usePostgres();

  for (const page of ["docs/node.md", "docs/monitoring.md"]) {
    it(page, async () => {
      const samples = [...read(page).matchAll(/```js\n(.*?)```/gs)].map(([, code]) => code);
      assert.ok(samples.length > 0);
      const { stderr } = await runScript(samples.join("\n"), { env: { DATABASE_URL: server.url } });
      assert.doesNotMatch(stderr, /Error/);
    });
  }

  it("the orders service", async (test) => {
    const files = ["package.json", "server.js", "shop.js"];
    const cwd = project(
      Object.fromEntries(files.map((name) => [name, read(`examples/orders-node/${name}`)])),
    );
    const options = { cwd, env: { PORT: "0" }, stdio: ["ignore", "pipe", "inherit"] };
    const service = spawn(process.execPath, ["server.js", server.url], options);
    test.after(() => service.kill());
    await once(service.stdout, "readable");
    const [base] = /http\S+/.exec(service.stdout.read()) ?? assert.fail("it did not start");
    const ask = async (path, options) => (await fetch(base + path, options)).json();

    assert.deepEqual(await ask("/total/10003,10004"), { cents: 2998 });
    await ask("/items/10003", { method: "PUT", body: "2099" });
    assert.deepEqual(await ask("/total/10003,10004"), { cents: 3598 });
    assert.deepEqual(await ask("/items/7"), { error: "no such item" });
    assert.match((await ask("/items/7", { method: "PUT", body: "dear" })).error, /in cents/);

    await server.psql("insert into unstale_demo_item values (7, 5)");
    let requests = 0;
    while ((await ask("/items/7")).cents !== 5) assert.ok(++requests < 100_000);
    while ((await ask("/stats")).hits === 0) {
      await ask("/items/7");
      assert.ok(++requests < 100_000);
    }
  });
});

it("has exact types, for import and for require", async () => {
  const source = read("bindings/node/tests/usage.ts");
  const cwd = project({ "usage.mts": source, "usage.cts": source });
  const flags = ["--noEmit", "--strict", "--module", "node16", "--skipLibCheck", "--types", "node"];
  const tsc = join(ROOT, "node_modules/typescript/bin/tsc");
  const run = (...args) =>
    execute(process.execPath, [tsc, ...args], { cwd }).catch((error) => error);
  assert.equal((await run(...flags, "usage.mts", "usage.cts")).stdout, "");
  // The declarations themselves, with no help from Node's own.
  const declarations = join(ROOT, "bindings/node/dist/index.d.mts");
  assert.equal((await run("--noEmit", "--strict", "--module", "node16", declarations)).stdout, "");
});
