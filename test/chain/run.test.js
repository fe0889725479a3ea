import { continueWith, found, HttpError, next, retryWith, stopAll } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { site } from '../support/site.js';
import { answering, withSteps } from './steps.js';

const throwing = (error) => () => {
  throw error;
};

describe('a step that fails', () => {
  test.each([
    ['throws', throwing(new Error('the password is hunter2'))],
    ['throws no error', throwing(null)],
    ['rejects', () => Promise.reject(new Error('hunter2'))],
    ['answers undefined', () => undefined],
    ['answers a string', async () => 'hunter2'],
    ['answers a bare response', () => ({ body: 'hunter2' })],
    ['answers an unknown kind', () => ({ kind: 'hunter2' })],
    ['stops without a status', () => ({ kind: 'stop-all' })],
    ['gives an impossible status', () => next(99)],
    ['finds nothing', () => ({ kind: 'found' })],
    ['gives a number as the body', () => found({ body: 2 })],
    ['continues with a spread request', (request) => continueWith({ ...request })],
    ['changes the path through with()', (request) => continueWith(request.with({ path: '/../x' }))],
    ['runs no chain', () => ({ kind: 'sub-result' })],
    ['fails in its page function', () => found(() => Promise.reject(new Error('hunter2')))],
  ])('gives 500 and one log line with its place if it %s', async (_, handle) => {
    const { get, logs } = await withSteps([{ handle }, { handle: () => found({ body: 'later' }) }]);
    const { status, body } = await get('/');
    expect(status).toBe(500);
    expect(body).not.toMatch(/hunter2|probe|site\.conf/);
    expect(logs).toMatchObject([{ level: 'error', msg: expect.stringMatching(/site\.conf:6:2: <s0> of probe/) }]);
  });

  test('shows the error, escaped, under <debugmode/>', async () => {
    const { get } = await withSteps([{ handle: throwing(new Error('<b>oops')) }], { server: '<debugmode/>' });
    expect((await get('/')).body).toContain('Error: &lt;b&gt;oops');
  });

  test('keeps the status, reason and headers of an HttpError, and logs nothing', async () => {
    const error = new HttpError(429, 'slow down', { headers: { 'retry-after': '3' } });
    const { get, logs } = await withSteps([{ handle: throwing(error) }]);
    expect(await get('/')).toMatchObject({ status: 429, headers: { 'retry-after': '3', reason: 'slow down' } });
    expect(logs).toEqual([]);
  });
});

test('steps that answer at once all run before any promise settles', async () => {
  const order = [];
  const step = (name, answer) => ({
    handle() {
      if (order.push(name) === 1) queueMicrotask(() => order.push('microtask'));
      return answer;
    },
  });
  const hosts = '<host><site path=""><s0/></site><s1/></host><host><s2/></host>';
  const { get } = await withSteps([step('a', next()), step('b', next()), step('c', found({}))], { hosts });
  await get('/');
  expect(order).toEqual(['a', 'b', 'c', 'microtask']);
});

test('filters see one form of response, whichever was given', async () => {
  const forms = {
    '/bare': {},
    '/upper': { headers: { 'X-Count': 1 } },
    '/fetch': new Response(null, { status: 201, headers: { 'X-A': 'b' } }),
    '/function': async () => ({ status: 202 }),
  };
  const { get } = await withSteps([
    { handle: ({ path }) => found(forms[path]) },
    { filter: (_, response) => found({ body: JSON.stringify(response) }) },
  ]);
  const seen = await Promise.all(Object.keys(forms).map(async (url) => JSON.parse((await get(url)).body)));
  expect(seen).toEqual([
    { status: 200, headers: {} },
    { status: 200, headers: { 'x-count': '1' } },
    { status: 201, headers: { 'x-a': 'b' } },
    { status: 202, headers: {} },
  ]);
});

test('cookies join those of the response, with their attributes', async () => {
  const cookie = { name: 'id', value: 'a b;', httpOnly: true, maxAge: 60, sameSite: 'lax' };
  const { get } = await withSteps([
    { handle: () => ({ kind: 'next', cookies: [cookie] }) },
    { handle: () => found({ headers: { 'set-cookie': 'own=1' } }) },
  ]);
  const lines = ['own=1', 'id=a%20b%3B; Max-Age=60; Path=/; HttpOnly; SameSite=Lax'];
  expect((await get('/')).headers['set-cookie']).toEqual(lines);
});

test("a later error does not inherit an earlier one's headers", async () => {
  const { get } = await withSteps([
    { handle: () => next(405, { headers: { allow: 'GET' }, reason: 'read only' }) },
    { handle: ({ path }) => (path === '/closed' ? stopAll(403) : next()) },
  ]);
  expect((await get('/')).headers).toMatchObject({ allow: 'GET', reason: 'read only' });
  expect(Object.keys((await get('/closed')).headers).sort()).toEqual(['content-length', 'content-type']);
});

test('ten retries are allowed by default, and the eleventh is logged', async () => {
  const handle = (request) => {
    const left = Number(request.subPath);
    return left === 0 ? found({ body: request.originalPath }) : retryWith(request.withUrl(`/${left - 1}`));
  };
  const { get, logs } = await withSteps([{ handle }]);
  expect((await get('/10')).body).toBe('/10');
  expect((await get('/11')).status).toBe(500);
  expect(logs).toMatchObject([{ msg: expect.stringContaining('<maxretries>') }]);
});

test('a request tells its parts, and its copies share locals and the original parameters', async () => {
  let seen;
  const handle = (request) => {
    seen = request;
    return next();
  };
  const { get } = await withSteps([{ handle }], { host: '<site path="a"><s0/></site>' });
  await get('https://Example.TEST:8443/a//%62%20c?x=1&y=%20', { method: 'PUT', remoteAddress: '192.0.2.1' });
  expect(seen).toMatchObject({
    method: 'PUT',
    ssl: true,
    host: 'example.test',
    port: 8443,
    target: '/a//%62%20c?x=1&y=%20',
    url: 'https://example.test:8443/a/b%20c?x=1&y=%20',
    path: '/a/b c',
    subPath: 'b c',
    query: 'x=1&y=%20',
    remoteAddress: '192.0.2.1',
  });
  const copy = seen.withUrl('d/../e?x=2');
  expect([copy.path, copy.params.get('x'), copy.originalParams.get('x')]).toEqual(['/a/e', '2', '1']);
  expect(seen.path).toBe('/a/b c');
  expect(copy.locals).toBe(seen.locals);
});

test.each([
  ['example.test', 'http://EXAMPLE.test./', true],
  ['Example.Test', 'http://example.test:81/', true],
  ['example.test', 'http://www.example.test/', false],
  ['example.test', 'http://exampleXtest/', false],
  ['*.example.test', 'http://a.b.example.test/', true],
  ['*.example.test', 'http://example.test/', false],
  ['*.example.test', 'http://a.example.test.other/', false],
  ['www*.test', 'http://www2.test/', true],
  ['*ample.test', 'http://example.test/', true],
  ['a.test  b.test', 'http://b.test/', true],
  ['*:81', 'http://a.test:81/', true],
  ['a.test:81', 'http://a.test/', false],
  ['[::1]', 'http://[::1]/', true],
])('the filter "%s" admits %s: %s', async (filter, url, admitted) => {
  const { get } = await answering(() => ({}), { hosts: `<host hostfilter="${filter}"><s0/></host>` });
  expect((await get(url)).status).toBe(admitted ? 200 : 404);
});

test("a filter's port is the listening port, not the one that the client names", async () => {
  const { get } = await answering(() => ({}), { hosts: '<host hostfilter="*:81"><s0/></host>' });
  expect((await get('http://a.test/', { headers: { host: 'a.test:81' } })).status).toBe(404);
});

test.each([
  ['', '', '/caf%C3%A9/?q=1'],
  ['<usedefaulthostname/>', 'defaulthttpport="81"', 'http://own.test:81/caf%C3%A9/?q=1'],
  ['<usedefaulthostname/>', 'defaultprotocol="https"', 'https://own.test/caf%C3%A9/?q=1'],
])('a site without its slash redirects, under "%s" and "%s", to %s', async (server, more, location) => {
  const hosts = `<host defaulthostname="own.test" ${more}><site dir="/café/"/></host>`;
  const { get } = await site({ server, hosts });
  expect(await get('http://other.test/caf%c3%a9?q=1')).toMatchObject({ status: 301, headers: { location } });
});
