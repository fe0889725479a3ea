import { Readable } from 'node:stream';
import type { Reply } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { ErrorReporter } from './error-reporter.js';
import type { Origin } from './origin.js';

/** How long the socket of a failed upgrade may take to send what it still holds, such as a close frame. */
const LINGER_MS = 1000;

type Upgrade = NonNullable<Reply['upgrade']>;

/** Owns the streams that one request's responses carry, so that none leaks and a failure is blamed on its maker. */
export class ResponseStreams {
  readonly #request: Request;
  /** The last stream that was adopted. The response cannot tell which that is: a filter may have changed it in place. */
  #stream: Readable | undefined = undefined;
  #maker: Origin | undefined = undefined;

  constructor(request: Request) {
    this.#request = request;
  }

  /** Has a streamed body destroyed when the request ends. Not earlier, since a later response may be reading from it. */
  adopt(response: Reply, maker: Origin): Reply {
    const { body } = response;
    if (body instanceof Readable && body !== this.#stream) {
      this.#stream = body;
      this.#maker = maker;
      body.on('error', ignore);
      this.#request.defer(() => body.destroy());
    }
    return response;
  }

  /** The step that made the stream, if `error` is that stream's failure. */
  makerOf(error: unknown): Origin | undefined {
    return error && error === this.#stream?.errored ? this.#maker : undefined;
  }
}

/** An upgraded socket outlives the chain, so its failures are reported here, whether or not the client has left. */
export function reportingFailures(upgrade: Upgrade, maker: Origin, errors: ErrorReporter): Upgrade {
  return async (socket, headerLines) => {
    try {
      await upgrade(socket, headerLines);
    } catch (error) {
      errors.report(maker, error);
      socket.end(() => socket.destroy());
      setTimeout(() => socket.destroy(), LINGER_MS).unref();
    }
  };
}

function ignore(): void {}
