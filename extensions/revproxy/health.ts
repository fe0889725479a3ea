import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Upstream } from './balancer.js';
import type { Address, ConnectOptions } from './outgoing.js';

const INTERVAL_MS = 2000;
const TIMEOUT_MS = 5000;

/** Asks an upstream for `path` over and over, until `stop` aborts. It is up while the status is below 400. */
export async function checkHealth(
  upstream: Upstream,
  path: string,
  options: ConnectOptions,
  stop: AbortSignal,
): Promise<void> {
  while (!stop.aborted) {
    const done = new AbortController();
    const timer = setTimeout(() => done.abort(), Math.min(TIMEOUT_MS, options.timeoutMs)).unref();
    const outcome = await statusOf(upstream.address, path, options, done.signal).catch((error: Error) =>
      done.signal.aborted ? 'no answer' : error.message,
    );
    clearTimeout(timer);
    done.abort();
    if (stop.aborted) return;
    if (typeof outcome === 'number' && outcome < 400) upstream.markUp(true);
    else upstream.markDown(`its health check ${path} gave ${outcome}`, Number.POSITIVE_INFINITY);
    await sleep(INTERVAL_MS, undefined, { ref: false });
  }
}

/** Uses a connection of its own, which closes when `signal` aborts. */
async function statusOf(
  { origin, socketPath, h2c }: Address,
  path: string,
  { ca, servername }: ConnectOptions,
  signal: AbortSignal,
): Promise<number> {
  if (h2c) {
    const session = http2.connect(origin).on('error', () => {});
    signal.addEventListener('abort', () => session.destroy());
    const stream = session.request({ ':path': path }).on('error', () => {});
    const [headers] = await once(stream, 'response', { signal });
    return Number(headers[':status']);
  }
  const options = { socketPath, path, ca, servername, signal, agent: false };
  const request = (origin.startsWith('https:') ? https : http).get(origin, options).on('error', () => {});
  const [response] = await once(request, 'response');
  return response.on('error', () => {}).statusCode;
}
