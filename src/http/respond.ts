import { stringifySetCookie } from 'cookie';
import type { Flow } from '../chain/flow.js';
import { type Program, runRequest } from '../chain/hosts.js';
import { Passage, type Tracer } from '../chain/passage.js';
import type { AccessLog } from '../logging/access-log.js';
import { errorPage } from '../pages/error-page.js';
import type { Reply } from '../response/reply.js';
import type { Exchange } from './exchange.js';
import { negotiate } from './negotiate.js';
import { readRequest } from './read-request.js';
import { afterReading } from './turn.js';
import { writeResponse } from './write-response.js';

/** All that answering a request takes. */
export interface Service {
  readonly program: Program;
  readonly accessLog: AccessLog | undefined;
  readonly maxBodySize: number;
  /** Seconds. */
  readonly clientTimeout: number;
  readonly ranges: boolean;
}

/** Takes one request from its headers to the last byte of its response. Never throws. */
export function respond(exchange: Exchange, tracer?: Tracer): void {
  const { program, accessLog } = exchange.service;
  const { request, refusal } = readRequest(exchange);
  const passage = new Passage(program, request, tracer);
  if (accessLog) logWhenDone(accessLog, exchange, passage);
  const flow = runRequest(passage, refusal);
  if (typeof flow === 'string') conclude(flow, exchange, passage);
  else void flow.then((later) => afterReading(() => conclude(later, exchange, passage)));
}

function conclude(flow: Flow, exchange: Exchange, passage: Passage): void {
  if (flow === 'abandon') {
    exchange.abandoned = true;
    passage.sent = {
      headers: {},
      get status() {
        return exchange.res.statusCode;
      },
    };
  } else if (flow === 'close') exchange.breakOff();
  else if (!exchange.ended) {
    try {
      passage.sent = withCookies(negotiate(passage.request, passage.reply(), exchange.service.ranges), passage);
      writeResponse(exchange, passage.sent)?.catch((error: unknown) => fail(error, exchange, passage));
    } catch (error) {
      fail(error, exchange, passage);
    }
  }
}

function withCookies(reply: Reply, { cookies }: Passage): Reply {
  if (!cookies) return reply;
  // A later cookie replaces an earlier one that a browser would take for the same.
  const last = new Map(cookies.map((cookie) => [`${cookie.name};${cookie.domain};${cookie.path ?? '/'}`, cookie]));
  const lines = Array.from(last.values(), (cookie) => stringifySetCookie({ path: '/', ...cookie }));
  return { ...reply, headers: { ...reply.headers, 'set-cookie': [reply.headers['set-cookie'] ?? [], lines].flat() } };
}

/** The response itself was faulty: an invalid header, or a body that failed on the way. */
function fail(error: unknown, exchange: Exchange, passage: Passage): void {
  if (exchange.ended) return;
  const { res } = exchange;
  passage.crash(passage.author, error);
  if (res.headersSent || exchange.abandoned) {
    exchange.breakOff();
    return;
  }
  for (const name of res.getHeaderNames()) res.removeHeader(name);
  // A failed `writeHead` leaves the first status's text behind.
  if (exchange.req.httpVersionMajor === 1) res.statusMessage = '';
  passage.sent = errorPage({ status: 500 }, passage.debugText);
  writeResponse(exchange, passage.sent)?.catch(() => exchange.breakOff());
}

function logWhenDone(accessLog: AccessLog, exchange: Exchange, passage: Passage): void {
  const startedAt = performance.now();
  const { method, target, protocol, host, headers } = passage.request;
  exchange.defer(() =>
    accessLog({
      remoteAddress: passage.latest.remoteAddress,
      user: exchange.credentials?.user,
      host,
      method,
      target,
      protocol,
      status: passage.outcome().status,
      bytes: exchange.sent,
      ms: Math.round((performance.now() - startedAt) * 10) / 10,
      referer: headers.referer,
      userAgent: headers['user-agent'],
    }),
  );
}
