import { found } from 'ozoned';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Limiter } from '../../dist/extensions/ratelimit/limiter.js';
import { refusal, withSteps } from '../chain/steps.js';
import { eventually } from '../support/command.js';
import { explained } from './explained.js';
import { twoWorkers } from './two-workers.js';

const loads = ['ratelimit', 'rewritemod', 'accesscontrol'];
const limit = (requests, seconds = 3600) => `<ratelimit requests="${requests}" seconds="${seconds}"/>`;

async function limited(rules) {
  const server = await withSteps([{ handle: () => found({ body: 'ok' }) }], { loads, host: `${rules}<s0/>` });
  async function statuses(...requests) {
    const all = [];
    for (const request of requests) all.push((await server.get('/', request)).status);
    return all;
  }
  return { ...server, statuses };
}

function fakeClock(toFake = ['performance']) {
  vi.useFakeTimers({ toFake });
  onTestFinished(() => vi.useRealTimers());
  return (ms) => vi.advanceTimersByTime(ms);
}

describe('<ratelimit>', () => {
  test.each([
    [1, 1],
    [3, 1],
    [7, 0.1],
    [49, 60],
    [100, 3600],
  ])('admits exactly %i requests at once, and again after %d s or longer', async (requests, seconds) => {
    const wait = fakeClock();
    const { statuses } = await limited(limit(requests, seconds));
    for (const periods of [0.123, 1, 50]) {
      wait(Math.ceil(periods * seconds * 1000));
      expect(await statuses(...Array(requests + 1).fill({}))).toEqual([...Array(requests).fill(200), 429]);
    }
  });

  test('says in Retry-After when the next is admitted, and charges nothing for refusals', async () => {
    const wait = fakeClock();
    const { get, statuses } = await limited(limit(2, 60));
    await statuses({}, {});
    expect(await get('/')).toMatchObject({ status: 429, headers: { 'retry-after': '30' } });
    wait(29_500);
    expect((await get('/')).headers['retry-after']).toBe('1');
    wait(500);
    expect(await statuses({}, {})).toEqual([200, 429]);
  });

  test.each([
    ['192.0.2.1', '192.0.2.2', 200],
    ['2001:db8:0:1::1', '2001:DB8::1:ffff:ffff:ffff:ffff', 429],
    ['2001:db8:0:1::1', '2001:db8:0:2::1', 200],
    ['fe80::1%eth0', 'fe80::2', 429],
    ['::ffff:192.0.2.1', '192.0.2.1', 429],
    ['::ffff:192.0.2.1', '::ffff:192.0.2.2', 200],
  ])('after %s, %s gets %i', async (first, second, status) => {
    const { statuses } = await limited(limit(1));
    expect(await statuses({ remoteAddress: first }, { remoteAddress: second })).toEqual([200, status]);
  });

  test('believes X-Forwarded-For only after <allow-forward-for>', async () => {
    const clients = ['192.0.2.1', '192.0.2.2'].map((address) => ({ headers: { 'x-forwarded-for': address } }));
    expect(await (await limited(limit(1))).statuses(...clients)).toEqual([200, 429]);
    expect(await (await limited(`<allow-forward-for/>${limit(1)}`)).statuses(...clients)).toEqual([200, 200]);
  });

  test('charges a rewritten request once, and each tag has its own budget', async () => {
    const { statuses } = await limited(`${limit(3)}<rewrite regexp="old" url="a/"/><site path="a">${limit(1)}</site>`);
    expect(await statuses({ url: '/old' }, { url: '/old' }, {}, {})).toEqual([200, 429, 200, 429]);
  });

  test('forgets the client that has been away longest, past 100,000', () => {
    const limiter = new Limiter(1, 3600);
    for (const client of ['away', 'busy']) limiter.charge(client, 1);
    for (let n = 0; n < 99_998; n++) limiter.charge(String(n), 1);
    expect(limiter.wait('busy')).toBeGreaterThan(0);
    for (const client of ['one more', 'another']) limiter.charge(client, 1);
    expect(['away', '0', '1', 'busy'].map((client) => limiter.wait(client) > 0)).toEqual([false, false, true, true]);
  });

  test('has one budget across workers', async () => {
    const host = `${limit(4, 4000)}<app module="pid.mjs"/>`;
    const { workers } = await twoWorkers({ loads, host: `<allow-forward-for/>${host}` });
    const from = (address) => ({ headers: { 'x-forwarded-for': address } });
    for (let n = 0; n < 3; n++) expect((await workers[0]('/', from('192.0.2.1'))).status).toBe(200);
    // Charges travel in order: once a later client's have arrived, so have these. It takes a new client each time.
    let probes = 0;
    await eventually(async () => {
      const probe = from(`2001:db8:${++probes}::1`);
      for (let n = 0; n < 4; n++) await workers[0]('/', probe);
      expect((await workers[1]('/', probe)).status).toBe(429);
    });
    expect((await workers[1]('/', from('192.0.2.1'))).status).toBe(200);
    expect((await workers[1]('/', from('192.0.2.1'))).status).toBe(429);
  });
});

describe('<shed>', () => {
  const OVERLOADED = { status: 503, headers: { 'retry-after': '1', reason: 'the server is overloaded' } };

  test.each([
    ['<shed/>', 150, 200],
    ['<shed/>', 250, 503],
    ['<shed max-delay="1000"/>', 900, 200],
    ['<shed max-delay="1000"/>', 1100, 503],
    ['<shed max-rss="1T"/>', 5000, 200],
  ])('%s, when the event loop is %i ms late, gives %i and then recovers', async (tag, delay, status) => {
    const { get } = await limited(tag);
    const runTimers = fakeClock(['setInterval', 'clearInterval']);
    let now = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
    onTestFinished(() => clock.mockRestore());
    const sample = (late) => {
      now += 50 + late;
      runTimers(50);
    };
    expect((await get('/')).status).toBe(200);
    sample(delay);
    expect(await get('/')).toMatchObject(status === 503 ? OVERLOADED : { status });
    sample(0);
    expect((await get('/')).status).toBe(200);
  });

  test('refuses while the worker holds more memory than max-rss', async () => {
    expect(await (await limited('<shed max-rss="1MB"/>')).get('/')).toMatchObject(OVERLOADED);
  });
});

test.each([
  [limit(0), 'expected at least 1'],
  [limit(1, 0), 'expected at least 0.001'],
  ['<ratelimit requests="1"/>', 'needs the attribute "seconds"'],
  ['<shed max-rss="much"/>', 'expected a size'],
])('%s is refused', async (host, message) => {
  expect(await refusal({ loads, host })).toContain(message);
});

test('explain gives the budget and the load', async () => {
  const output = await explained({ loads, host: `${limit(5, 60)}<shed max-rss="1MB"/>` }, '/');
  expect(output).toMatch(/127\.0\.0\.1 has 5 requests in 60 s.* MB in memory\s+the server is overloaded\s+=> 503/s);
});
