import type { Point } from '../api/hooks.js';
import type { Reply } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { ServerContext } from '../api/server-context.js';
import type { ErrorReporter } from './error-reporter.js';
import { type CompiledHook, callHook, GrowingTable, type HookTable } from './hook-table.js';

/** The hooks of a whole server. */
export interface ServerHooks {
  readonly hooks: HookTable;
  readonly context: ServerContext;
  /** The `onPostResponse` hooks that are running. A server that stops waits for them. */
  readonly pendingHooks: Set<Promise<void>>;
}

/** What `onPostResponse` needs to know of a request. */
interface Finishing {
  readonly latest: Request;
  readonly errors: ErrorReporter;
  /** What the client got. Absent under `ozoned explain`, which runs no `onPostResponse`. */
  readonly wire: { outcome(): Reply } | undefined;
}

/** The hooks of one request: the extensions' own, and those of the steps that it has reached. */
export class RequestHooks {
  /** `onPostResponse` has run. No hook starts after it, because nothing would clean up after that hook. */
  finished = false;
  readonly #server: ServerHooks;
  readonly #request: Finishing;
  #withSteps: GrowingTable | undefined = undefined;
  #scheduled = false;

  constructor(server: ServerHooks, request: Finishing) {
    this.#server = server;
    this.#request = request;
    if (server.hooks.onPostResponse) this.#schedulePostResponse();
  }

  at(point: Point): readonly CompiledHook[] | undefined {
    return this.#withSteps ? this.#withSteps.at(point) : this.#server.hooks[point];
  }

  /** Adds a step's hooks. Returns false if it is too late for them, and the step must then not run. */
  add(hooks: HookTable): boolean {
    if (hooks.onPostResponse) this.#schedulePostResponse();
    if (this.finished) return false;
    this.#withSteps ??= new GrowingTable(this.#server.hooks);
    this.#withSteps.add(hooks);
    return true;
  }

  #schedulePostResponse(): void {
    const { wire, latest } = this.#request;
    if (this.#scheduled || !wire) return;
    this.#scheduled = true;
    latest.defer(async () => {
      this.finished = true;
      const { pendingHooks } = this.#server;
      const running = this.#runPostResponse(wire.outcome());
      pendingHooks.add(running);
      await running.finally(() => pendingHooks.delete(running));
    });
  }

  async #runPostResponse(sent: Reply): Promise<void> {
    for (const hook of this.at('onPostResponse') ?? []) {
      try {
        await callHook(hook, [this.#request.latest, sent, this.#server.context]);
      } catch (error) {
        this.#request.errors.report(hook, error);
      }
    }
  }
}
