import { inspect } from 'node:util';
import type { Request } from '../api/request.js';
import { formatPosition } from '../base/diagnostics/position.js';
import type { Logger } from '../base/logging/logger.js';
import type { Origin } from './origin.js';

/** Logs the exceptions of one request, each as an error of the extension that threw it. */
export class ErrorReporter {
  /** The last report, for the error page under `<debugmode/>`. */
  debugText: string | undefined = undefined;
  readonly #logger: Logger;
  readonly #debug: boolean;
  readonly #current: { readonly request: Pick<Request, 'url' | 'id'> };

  constructor(logger: Logger, debug: boolean, current: { readonly request: Pick<Request, 'url' | 'id'> }) {
    this.#logger = logger;
    this.#debug = debug;
    this.#current = current;
  }

  report({ tag, extension, position }: Origin, err: unknown, level: 'error' | 'debug' = 'error'): void {
    const where = position && formatPosition(position);
    const message = `${where ? `${where}: ` : ''}${tag} of ${extension} failed`;
    const { url, id } = this.#current.request;
    this.#logger[level]({ err, extension, where, url, id }, message);
    if (this.#debug) this.debugText = `${message}\n${inspect(err)}`;
  }
}
