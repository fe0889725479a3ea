import { found } from 'ozoned';
import { onTestFinished, vi } from 'vitest';
import { withSteps } from '../chain/steps.js';

export const loads = [
  'cachemod',
  'staticmod',
  'accesscontrol',
  'authbasic',
  'presentmod',
  'rewritemod',
  'deflatemod',
  'revproxy',
];
export const PUBLIC = { 'cache-control': 'public, max-age=60' };
export const OFFICE = { remoteAddress: '192.0.2.1' };
export const POST = { method: 'POST' };

export const cached = (inside = '<s0/>', attributes = 'ttl="60"') => `<cache ${attributes}>${inside}</cache>`;
export const withHeaders = (headers) => ({ headers });

/** `<s0/>` answers with the number of its call, and with what `make` adds. `<s1/>`, ... are `steps`. */
export async function counting({ make = () => ({}), steps = [], host = cached(), ...parts } = {}) {
  const calls = [];
  const origin = {
    handle: (request) =>
      found(async () => {
        const number = calls.push(request);
        return { body: String(number), ...(await make(request, number)) };
      }),
  };
  const server = await withSteps([origin, ...steps], { loads, host, ...parts });
  /** The bodies for these requests, one after another. Each is a URL, or options with `/` as the default URL. */
  async function bodies(...requests) {
    const all = [];
    for (const one of requests) all.push((await server.get('/', typeof one === 'string' ? { url: one } : one)).body);
    return all.join(' ');
  }
  return { ...server, calls, bodies };
}

export function fakeClock(toFake = ['Date']) {
  vi.useFakeTimers({ toFake, now: Date.UTC(2024, 0, 1) });
  onTestFinished(() => vi.useRealTimers());
  return (seconds) => vi.advanceTimersByTime(seconds * 1000);
}

export function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}
