// The adapters for the Pool and the Client of `pg`.

import { TransactionError } from "../errors.js";
import { type Eventually, run, settled } from "../steps.js";
import type { Adapter, Begun, Work } from "./adapter.js";
import { type Client, isInTransaction, probeFor } from "./pg-probe.js";
import { inTurn, savepoint } from "./sql.js";

export interface Pool {
  connect(): Promise<Client & { release(destroy?: boolean): void }>;
}

abstract class PgAdapter implements Adapter {
  abstract readonly isPool: boolean;
  readonly hidesBegin = false;
  /** False if the transaction could not be ended, so that the connection is not fit for reuse. */
  protected isClean = true;

  abstract transact(work: Work<Begun>, readOnly: boolean): Eventually<unknown>;

  protected async transactOn(client: Client, work: Work<Begun>, readOnly: boolean): Promise<void> {
    // The statement reports a lost connection. Unheard, the event would also end the process.
    const ignore = () => {};
    client.on("error", ignore);
    try {
      const joined = await isInTransaction(client);
      // `pg.native` cannot say, and a second BEGIN only draws a warning.
      if (!joined || !client.connection) await client.query(readOnly ? "BEGIN READ ONLY" : "BEGIN");
      const probe = probeFor(client);
      await work({ connection: client, probe, joined, trustsReadOnly: true });
      const { command } = await client.query("COMMIT");
      if (command === "ROLLBACK" && !probe.isTransparent) {
        throw new TransactionError("a statement had failed, so the COMMIT rolled back");
      }
    } catch (error) {
      await client.query("ROLLBACK").catch(() => {
        this.isClean = false;
      });
      throw error;
    } finally {
      if (this.isClean) client.off("error", ignore);
    }
  }

  savepoint(connection: unknown, work: Work<unknown>, isLive: () => boolean): Eventually<unknown> {
    const client = connection as Client;
    return run(
      savepoint(
        (sql) => client.query(sql),
        () => work(client),
        isLive,
      ),
    );
  }
}

export class PoolAdapter extends PgAdapter {
  readonly isPool = true;

  constructor(readonly pool: Pool) {
    super();
  }

  async transact(work: Work<Begun>, readOnly: boolean): Promise<void> {
    const client = await this.pool.connect();
    try {
      await this.transactOn(client, work, readOnly);
    } finally {
      client.release(!this.isClean);
    }
  }
}

export class ClientAdapter extends PgAdapter {
  readonly isPool = false;

  constructor(readonly client: Client) {
    super();
  }

  transact(work: Work<Begun>, readOnly: boolean): Eventually<unknown> {
    return run(inTurn(this.client, this.#steps(work, readOnly)));
  }

  *#steps(work: Work<Begun>, readOnly: boolean) {
    yield* settled(this.transactOn(this.client, work, readOnly));
  }
}
