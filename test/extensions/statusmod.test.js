import { PassThrough } from 'node:stream';
import { found } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { refusal, withSteps } from '../chain/steps.js';
import { send } from '../support/client.js';
import { NEVER_IDLE } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { explained } from './explained.js';
import { twoWorkers } from './two-workers.js';

const loads = ['statusmod'];
const METRICS = '<metrics path="metrics"/>';

/** The samples of a Prometheus page, by name and labels. */
const samplesOf = ({ body }) =>
  Object.fromEntries(Array.from(body.matchAll(/^(\w\S*) (\S+)$/gm), ([, name, value]) => [name, Number(value)]));

const total = (method, status) => `ozoned_requests_total{method="${method}",status="${status}"}`;

describe('<health>', () => {
  test.each([
    ['GET', '/-/ready?x', { status: 200, body: 'ok\n', headers: { 'cache-control': 'no-store' } }],
    ['HEAD', '/-/ready', { status: 200, body: '' }],
    ['POST', '/-/ready', { status: 405, headers: { allow: 'GET, HEAD' } }],
    ['GET', '/-/ready/', { status: 404 }],
    ['GET', '/ready', { status: 404 }],
  ])('answers %s %s', async (method, url, expected) => {
    const { get } = await site({ loads, host: '<site path="-"><health path="/ready"/></site>' });
    expect(await get(url, { method })).toMatchObject(expected);
  });

  test('gives 503 once the server is closed', async () => {
    const { get, server } = await site({ loads, host: '<health path="ready"/>' });
    await server.close();
    expect(await get('/ready')).toMatchObject({ status: 503, body: 'stopping\n' });
  });

  test('stays 200 through a reload, and gives 503 on a shutdown while pages are still served', async () => {
    const host = '<health path="ready" grace="600"/>';
    const settings = `${NEVER_IDLE.server}<shutdowntimeout>600</shutdowntimeout>`;
    const server = await twoWorkers({ ...NEVER_IDLE, loads, host, server: settings });
    expect((await server.command('reload')).code).toBe(0);
    // These connections are the replaced workers', which close them after this answer.
    for (const get of server.workers) {
      expect(await get('/ready')).toMatchObject({ status: 200, headers: { connection: 'close' } });
    }
    expect((await send(server.port, '/ready')).status).toBe(200);
    server.child.kill('SIGTERM');
    await eventually(async () => expect((await send(server.port, '/ready')).status).toBe(503));
    expect((await send(server.port, '/pid/')).status).toBe(200);
  });

  test('lets the server end when the grace is over', async () => {
    const host = '<health path="ready" grace="0.05"/>';
    const { child, exited } = await twoWorkers({ loads, host, server: '<shutdowntimeout>600</shutdowntimeout>' });
    child.kill('SIGTERM');
    expect(await exited).toBe(0);
  });
});

describe('<metrics>', () => {
  test('counts by method and status, with no label that a client can invent', async () => {
    const { get } = await site({ loads, host: METRICS });
    for (const method of ['GET', 'GET', 'PURGE', 'LOCK']) await get('/missing', { method });
    await get('/%zz');
    const page = await get('/metrics');
    expect(page.headers['content-type']).toMatch(/^text\/plain; version=0\.0\.4/);
    expect(samplesOf(page)).toMatchObject({
      [total('GET', 404)]: 2,
      [total('other', 404)]: 2,
      [total('GET', 400)]: 1,
      ozoned_requests_in_flight: 1,
      ozoned_request_duration_seconds_count: 4,
      ozoned_workers: 1,
    });
  });

  test('counts a request as in flight until its client leaves', async () => {
    const handle = ({ path }) => (path === '/stream' ? found({ body: new PassThrough() }) : new Promise(() => {}));
    const { get } = await withSteps([{ handle }], { loads, host: `${METRICS}<s0/>` });
    const leaving = new AbortController();
    const both = Promise.allSettled(['/stream', '/silent'].map((url) => get(url, { signal: leaving.signal })));
    expect(samplesOf(await get('/metrics')).ozoned_requests_in_flight).toBe(3);
    leaving.abort();
    await both;
    expect(samplesOf(await get('/metrics'))).toMatchObject({ ozoned_requests_in_flight: 1, [total('GET', 499)]: 1 });
  });

  test('sums over the workers, whichever is asked', async () => {
    const { workers } = await twoWorkers({ loads, host: METRICS });
    for (const index of [0, 0, 1, 1, 1]) await workers[index]('/missing');
    for (const get of workers) {
      await eventually(async () =>
        expect(samplesOf(await get('/metrics'))).toMatchObject({ [total('GET', 404)]: 5, ozoned_workers: 2 }),
      );
    }
  });

  test('a worker that does not answer, or has died, stays in the counters', async () => {
    const { workers } = await twoWorkers({ loads, host: METRICS });
    const pid = Number((await workers[0]('/pid/')).body);
    for (const index of [0, 0, 0, 1]) await workers[index]('/missing');
    const counted = (count) => ({ [total('GET', 404)]: 4, ozoned_workers: count });
    await eventually(async () => expect(samplesOf(await workers[0]('/metrics'))).toMatchObject(counted(2)));
    // The second scrape is answered only after the first one's counts have reached the other worker.
    await workers[0]('/metrics');
    process.kill(pid, 'SIGSTOP');
    const meanwhile = await workers[1]('/metrics').finally(() => process.kill(pid, 'SIGKILL'));
    expect(samplesOf(meanwhile)).toMatchObject(counted(1));
    await eventually(async () => expect(samplesOf(await workers[1]('/metrics'))).toMatchObject(counted(2)));
  });
});

test.each(['../a', 'a?b', 'a//b', 'a%20b'])('the path %s is refused', async (path) => {
  expect(await refusal({ loads, host: `<health path="${path}"/>` })).toContain('is not a plain path below the site');
});

test('explain says which path each tag wants', async () => {
  const output = await explained({ loads, host: `${METRICS}<health path="ready"/>` }, '/ready');
  expect(output).toMatch(/"ready" is not metrics.*"ready" is its path\s+=> 200/s);
});
