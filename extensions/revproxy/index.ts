import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import {
  type Context,
  defineExtension,
  defineTag,
  found,
  HttpError,
  isWebSocketRequest,
  next,
  type Reply,
  type Request,
  URL_RULE_ATTRIBUTES,
  urlRule,
} from 'ozoned';
import type { Dispatcher } from 'undici';
import { upstreamHeaders } from './headers.js';
import { NoResponseError, relay } from './relay.js';
import { Upstreams } from './upstreams.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE', 'TRACE']);
const TIMEOUTS = new Set(['UND_ERR_CONNECT_TIMEOUT', 'UND_ERR_HEADERS_TIMEOUT', 'UND_ERR_BODY_TIMEOUT', 'ETIMEDOUT']);

/** By the file of their certificate authority. */
const allUpstreams = (): Map<string | undefined, Upstreams> => new Map();

const revproxy = defineTag({
  attributes: {
    ...URL_RULE_ATTRIBUTES,
    keephost: { type: 'boolean', default: false },
    nopipeline: { type: 'boolean', default: false },
    ca: {},
  },
  create({ attributes }, context) {
    checkDestination(attributes.dest.source, context);
    const destination = urlRule(attributes, context);
    const upstreams = upstreamsFor(attributes.ca, context);

    async function forward(request: Request, url: string): Promise<Reply> {
      const [, origin = '', rest = ''] = /^(\w+:\/\/[^/?#]*)([^#]*)/.exec(url) ?? [];
      const options: Dispatcher.DispatchOptions & { servername: string } = {
        origin,
        path: rest.startsWith('/') ? rest : `/${rest}`,
        method: request.method,
        headers: upstreamHeaders(request, attributes.keephost),
        body: request.hasBody ? request.body() : null,
        upgrade: isWebSocketRequest(request) ? 'websocket' : null,
        // Otherwise undici derives it from `Host`, and reconnects whenever that differs.
        servername: '',
      };
      const repeatable = !options.body && IDEMPOTENT.has(request.method);
      try {
        return await relay(attributes.nopipeline ? upstreams.fresh : upstreams.pooled, options, request);
      } catch (error) {
        // No byte of this response arrived, so a connection that had received data was a stale keep-alive one.
        const stale = error instanceof NoResponseError && upstreams.isStaleConnection(error.cause);
        if (!repeatable || !stale) throw gatewayError(error as Error, origin);
        return relay(upstreams.fresh, options, request).catch((again: Error) =>
          Promise.reject(gatewayError(again, origin)),
        );
      }
    }

    const pattern = attributes.suburl ?? attributes.regexp;
    return {
      traits: pattern ? { serves: { pattern } } : {},
      handle(request) {
        const url = destination(request);
        return url === undefined ? next() : found(() => forward(request, url));
      },
    };
  },
});

function checkDestination(dest: string, context: Context): void {
  const authority =
    /^https?:\/\/([^/?#@]+)(?:[/?]|$)/i.exec(dest)?.[1] ??
    context.fail('"dest" must start with http:// or https:// and a host, without a password', { attribute: 'dest' });
  // A group after the port starts the path. With one anywhere else, only a request can tell what the host is.
  const fixed = authority.replace(/(?<=:\d+)\\\d$/, '');
  if (!/\\\d/.test(fixed) && (!URL.canParse(`http://${fixed}`) || /:0+$/.test(fixed))) {
    context.fail(`"${fixed}" is not a valid host and port`, { attribute: 'dest' });
  }
}

function gatewayError(failure: Error, origin: string): HttpError {
  const error: Error & { code?: string } = failure instanceof NoResponseError ? failure.cause : failure;
  // The client's own body was at fault.
  if (error instanceof HttpError) return error;
  const cause = new Error(`${origin}: ${error.message || error.code}`);
  return new HttpError(TIMEOUTS.has(error.code ?? '') ? 504 : 502, undefined, { cause });
}

function upstreamsFor(caFile: string | undefined, context: Context): Upstreams {
  const all = context.shared(allUpstreams);
  const upstreams =
    all.get(caFile) ?? new Upstreams(context.server.upstreamTimeout, caFile && readAuthority(caFile, context));
  all.set(caFile, upstreams);
  return upstreams;
}

function readAuthority(file: string, context: Context): string {
  try {
    const pem = readFileSync(file, 'utf8');
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    return context.fail(`cannot read a PEM certificate from ${file}: ${(error as Error).message}`, { attribute: 'ca' });
  }
}

export default defineExtension({
  name: 'revproxy',
  description: 'passes requests and WebSockets on to another server',
  tags: { revproxy },
  hooks: {
    onPostStop: (context) => Promise.all(Array.from(context.shared(allUpstreams).values(), (one) => one.close())),
  },
});
