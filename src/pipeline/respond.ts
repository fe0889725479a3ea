import { stringifySetCookie } from 'cookie';
import type { Flow } from '../chain/flow.js';
import { type Program, runRequest } from '../chain/hosts.js';
import { RequestState, type Tracer } from '../chain/state.js';
import type { Exchange } from '../exchange/exchange.js';
import type { AccessLog } from '../logging/access-log.js';
import { errorPage } from '../pages/error-page.js';
import { readRequest } from '../request/read-request.js';
import type { Reply } from '../response/reply.js';
import { negotiate } from '../send/negotiate.js';
import { writeResponse } from '../send/write-response.js';
import { afterReading } from '../timing/turn.js';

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
  const state = new RequestState(program, request, tracer);
  if (accessLog) logWhenDone(accessLog, exchange, state);
  const flow = runRequest(state, refusal);
  if (typeof flow === 'string') conclude(flow, exchange, state);
  else void flow.then((later) => afterReading(() => conclude(later, exchange, state)));
}

function conclude(flow: Flow, exchange: Exchange, state: RequestState): void {
  if (flow === 'abandon') {
    exchange.abandoned = true;
    state.sent = {
      headers: {},
      get status() {
        return exchange.res.statusCode;
      },
    };
  } else if (flow === 'close') exchange.breakOff();
  else if (!exchange.ended) {
    try {
      state.sent = withCookies(negotiate(state.request, state.reply(), exchange.service.ranges), state);
      writeResponse(exchange, state.sent)?.catch((error: unknown) => fail(error, exchange, state));
    } catch (error) {
      fail(error, exchange, state);
    }
  }
}

function withCookies(reply: Reply, { cookies }: RequestState): Reply {
  if (!cookies) return reply;
  // A later cookie replaces an earlier one that a browser would take for the same.
  const last = new Map(cookies.map((cookie) => [`${cookie.name};${cookie.domain};${cookie.path ?? '/'}`, cookie]));
  const lines = Array.from(last.values(), (cookie) => stringifySetCookie({ path: '/', ...cookie }));
  return { ...reply, headers: { ...reply.headers, 'set-cookie': [reply.headers['set-cookie'] ?? [], lines].flat() } };
}

/** The response itself was faulty: an invalid header, or a body that failed on the way. */
function fail(error: unknown, exchange: Exchange, state: RequestState): void {
  if (exchange.ended) return;
  const { res } = exchange;
  state.crash(state.author, error);
  if (res.headersSent || exchange.abandoned) {
    exchange.breakOff();
    return;
  }
  for (const name of res.getHeaderNames()) res.removeHeader(name);
  // A failed `writeHead` leaves the first status's text behind.
  if (exchange.req.httpVersionMajor === 1) res.statusMessage = '';
  state.sent = errorPage({ status: 500 }, state.debugText);
  writeResponse(exchange, state.sent)?.catch(() => exchange.breakOff());
}

function logWhenDone(accessLog: AccessLog, exchange: Exchange, state: RequestState): void {
  const startedAt = performance.now();
  const { method, target, protocol, host, headers } = state.request;
  exchange.defer(() =>
    accessLog({
      remoteAddress: state.latest.remoteAddress,
      user: exchange.credentials?.user,
      host,
      method,
      target,
      protocol,
      status: state.outcome().status,
      bytes: exchange.sent,
      ms: Math.round((performance.now() - startedAt) * 10) / 10,
      referer: headers.referer,
      userAgent: headers['user-agent'],
    }),
  );
}
