import type { Reply } from '../api/reply.js';
import type { AccessLog } from '../base/logging/access-log.js';
import { requirePackage } from '../base/require.js';
import { afterReading } from '../base/timing/turn.js';
import type { Flow } from '../chain/chain.js';
import { errorPage } from '../chain/error-page.js';
import { hostLogOf, type Program, runRequest } from '../chain/hosts.js';
import type { Tracer } from '../chain/origin.js';
import { RequestState } from '../chain/state.js';
import type { Exchange, ExchangeOptions } from './exchange/exchange.js';
import { OwnerLog } from './owner-log.js';
import { readRequest } from './request/read-request.js';
import { negotiate } from './send/negotiate.js';
import { writeResponse } from './send/write-response.js';

const { stringifySetCookie } = requirePackage<typeof import('cookie')>('cookie');

/** Everything needed to answer a request. */
export interface Service extends ExchangeOptions {
  readonly program: Program;
  readonly accessLog: AccessLog | undefined;
  /** Whether any site's owner has logs. */
  readonly hasSiteLogs: boolean;
  readonly ranges: boolean;
}

/** Takes one request from its headers to the last byte of its response. Never throws. */
export function respond(service: Service, exchange: Exchange, tracer?: Tracer): void {
  const { program, accessLog } = service;
  const { request, refusal } = readRequest(exchange, program.settings);
  const state = new RequestState(program, request, exchange, tracer);
  if (accessLog || program.hasHostLogs || service.hasSiteLogs) logWhenDone(service, exchange, state);
  const flow = runRequest(program, state, refusal);
  if (typeof flow === 'string') conclude(flow, exchange, state, service);
  else void flow.then((later) => afterReading(() => conclude(later, exchange, state, service)));
}

function conclude(flow: Flow, exchange: Exchange, state: RequestState, { ranges }: Service): void {
  if (flow === 'abandon') exchange.abandoned = true;
  else if (flow === 'close') exchange.transport.abort();
  else if (!exchange.ended) {
    try {
      exchange.response = withCookies(negotiate(state.request, state.reply(), ranges), state);
      writeResponse(exchange, exchange.response)?.catch((error: unknown) => fail(error, exchange, state));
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

/** The response could not be sent: an invalid header, or a body that failed on the way. */
function fail(error: unknown, exchange: Exchange, state: RequestState): void {
  if (exchange.ended) return;
  const { transport } = exchange;
  state.crash(state.author, error);
  if (transport.headSent || exchange.abandoned) {
    exchange.transport.abort();
    return;
  }
  transport.discardHead();
  exchange.response = errorPage({ status: 500 }, state.errors.debugText);
  writeResponse(exchange, exchange.response)?.catch(() => exchange.transport.abort());
}

function logWhenDone({ program, accessLog }: Service, exchange: Exchange, state: RequestState): void {
  const startedAt = performance.now();
  const { request } = state;
  const { method, target, protocol, host, headers } = request;
  exchange.defer(() => {
    const record = {
      remoteAddress: state.latest.remoteAddress,
      user: exchange.credentials?.user,
      host,
      method,
      target,
      protocol,
      status: exchange.outcome().status,
      bytes: exchange.sent,
      ms: Math.round((performance.now() - startedAt) * 10) / 10,
      referer: headers.referer,
      userAgent: headers['user-agent'],
    };
    (hostLogOf(program, state, request) ?? accessLog)?.(record, request);
    if (exchange.siteLog instanceof OwnerLog) exchange.siteLog.finish(record, state);
  });
}
