import type { Request } from '../api/request.js';
import type { BackgroundRun } from '../api/server-context.js';
import type { StepNode } from '../chain/chain.js';
import { runNode } from '../chain/run.js';
import { RequestState, type Runtime } from '../chain/state.js';
import { Trail } from '../chain/trail.js';
import { accessOf } from '../policy/access.js';
import { inheritVouchedHeaders } from '../policy/forwarded-headers.js';
import { inheritForwarding } from '../policy/forwarding.js';
import { Exchange, type ExchangeOptions } from './exchange/exchange.js';
import { detachedTransport } from './inject.js';
import { moveRequest } from './request/record.js';

const ORIGIN = { tag: 'a background run', extension: 'ozoned', position: undefined };

/** Runs steps for copies of requests. Each copy has an exchange of its own, with no client behind it. */
export class BackgroundRuns {
  readonly #runtime: Runtime;
  readonly #options: ExchangeOptions;
  readonly #cancels = new Set<() => void>();
  #stopped = false;

  constructor(runtime: Runtime, options: ExchangeOptions) {
    // The extensions' hooks have run for the client's request.
    this.#runtime = { ...runtime, hooks: {} };
    this.#options = options;
  }

  run(request: Request, { handle, status = 404, timeout = 0 }: BackgroundRun): Promise<number | undefined> {
    if (this.#stopped || request.explain) return Promise.resolve(undefined);
    const exchange = this.#exchangeLike(request);
    const state = new RequestState(this.#runtime, moveRequest(request, exchange), exchange);
    inheritForwarding(request, state.request);
    inheritVouchedHeaders(request, state.request);
    const trail = accessOf(request);
    if (trail) Trail.of(state, trail as Trail);
    state.noteFailure({ status });
    const node: StepNode = { ...ORIGIN, kind: 'step', step: { handle }, hooks: undefined, branches: [] };

    return new Promise((resolve) => {
      const end = (result?: number): void => {
        clearTimeout(timer);
        this.#cancels.delete(end);
        if (result !== undefined) exchange.transport.output.end();
        exchange.end();
        resolve(result);
      };
      const seconds = Math.max(timeout, this.#runtime.context.server.upstreamTimeout);
      const timer = setTimeout(end, Math.min(seconds * 1000, 2 ** 31 - 1));
      this.#cancels.add(end);
      void Promise.resolve(runNode(node, state)).then(() => end((state.response ?? state.failure).status));
    });
  }

  /** Cancels the runs in progress, as if their clients had left, and starts no more. */
  stop(): void {
    this.#stopped = true;
    for (const cancel of this.#cancels) cancel();
  }

  #exchangeLike(request: Request): Exchange {
    const { connectionId: id, ssl, port, peerAddress: remoteAddress, remotePort } = request;
    const peer = { id, ssl, port, localAddress: '', remoteAddress, remotePort };
    const exchange = new Exchange(detachedTransport(request), peer, this.#options);
    exchange.locals = { ...request.locals };
    exchange.credentials = request.credentials;
    exchange.personal = request.personal;
    return exchange;
  }
}
