// Drives distinct URLs through <cache> and distinct addresses through <ratelimit>, and fails if memory keeps growing.
// Usage: node bench/memory-bounds.js [REQUESTS]
import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { createServer, found } from 'ozoned';
import { check, finish } from './harness.js';

const REQUESTS = Number(process.argv[2] ?? 1_000_000);
const SAMPLES = 10;
const AT_ONCE = 100;
const MIB = 2 ** 20;
const CACHE_MIB = 32;
/** What the manual promises for the 100,000 clients that a limiter remembers. */
const LIMITER_MIB = 20;
/** How far the second half of the samples may rise above the first. Hash tables are rebuilt now and then. */
const NOISE_MIB = 2;

assert(REQUESTS >= 400_000 && REQUESTS % (SAMPLES * AT_ONCE) === 0, 'REQUESTS must be whole thousands, from 400000');

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');

/** Buffers are given back only in the collection after the one that finds them dead. */
async function heldMib() {
  for (let round = 0; round < 3; round++) await turn().then(() => gc());
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / MIB;
}

/** Sends `requestOf(0)`, `requestOf(1)`, ... and then has `verify` show that the last was remembered. */
async function drive({ extension, host, page, requestOf, verify, boundMib }) {
  const server = await createServer({
    xml: `<ocsigen><server><port>127.0.0.1:0</port><extension name="${extension}"/><host>${host}</host></server></ocsigen>`,
    extensions: [{ name: 'page', tags: { page: { create: () => ({ handle: (request) => found(page(request)) }) } } }],
  });
  await server.inject('/');
  const before = await heldMib();
  const samples = [];
  for (let sent = 0; sent < REQUESTS; ) {
    const responses = await Promise.all(Array.from({ length: AT_ONCE }, () => server.inject(requestOf(sent++))));
    for (const { status } of responses) assert.equal(status, 200);
    if (sent % (REQUESTS / SAMPLES) !== 0) continue;
    samples.push((await heldMib()) - before);
    console.log(`${extension} ${String(sent).padStart(9)} requests ${samples.at(-1).toFixed(1).padStart(7)} MiB`);
  }
  verify(await server.inject(requestOf(REQUESTS - 1)));
  await server.close();
  const [early, late] = [samples.slice(0, SAMPLES / 2), samples.slice(SAMPLES / 2)].map((half) => Math.max(...half));
  const peak = Math.max(early, late);
  assert(peak <= boundMib, `${peak.toFixed(1)} MiB is past the bound of ${boundMib}`);
  assert(late <= early + NOISE_MIB, `it keeps growing, from ${early.toFixed(1)} to ${late.toFixed(1)} MiB`);
  return `at most ${peak.toFixed(1)} MiB of ${boundMib}`;
}

const BODIES = [
  (path) => path,
  (path) => path.padEnd(1000, '€'),
  (path) => Buffer.from(path.padEnd(4000)),
  (path) => Readable.from([Buffer.from(path.padEnd(1000))]),
];

await check('<cache>', () =>
  drive({
    extension: 'cachemod',
    host: `<cache ttl="3600" size="${CACHE_MIB}MiB"><page/></cache>`,
    page: ({ path }) => ({
      headers: { vary: 'Accept-Language' },
      body: BODIES[path.slice(1) % BODIES.length || 0](path),
    }),
    requestOf: (n) => ({ url: `/${n}?${'q'.repeat(n % 200)}`, headers: { 'accept-language': `x-${n}` } }),
    verify: ({ headers }) => assert(headers.age !== undefined, 'the last response was not stored'),
    boundMib: CACHE_MIB,
  }),
);

await check('<cache>, revalidating in the background', () =>
  drive({
    extension: 'cachemod',
    host: `<cache size="${CACHE_MIB}MiB"><page/></cache>`,
    page: ({ path, headers }) => ({
      headers: { etag: '"v"', 'cache-control': 'max-age=0, stale-while-revalidate=3600' },
      ...(headers['if-none-match'] ? { status: 304 } : { body: path.padEnd(2000) }),
    }),
    requestOf: (n) => ({ url: `/${n >> 1}` }),
    verify: ({ headers }) => assert.match(headers['cache-status'], /hit/),
    boundMib: CACHE_MIB,
  }),
);

await check('<ratelimit>', () =>
  drive({
    extension: 'ratelimit',
    host: '<ratelimit requests="1" seconds="3600"/><page/>',
    page: () => ({ body: 'ok' }),
    requestOf: (n) => ({
      url: '/',
      remoteAddress:
        n % 2
          ? `10.${(n >> 16) & 255}.${(n >> 8) & 255}.${n & 255}`
          : `2001:db8:${(n >> 16).toString(16)}:${(n & 0xffff).toString(16)}::1`,
    }),
    verify: ({ status }) => assert.equal(status, 429, 'the last client was not remembered'),
    boundMib: LIMITER_MIB,
  }),
);

finish();
